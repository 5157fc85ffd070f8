"""Accuracy on VOC photographs, with real weights: python -m bench.accuracy [readouts|framing]

By default it reads the sample in MAVISEG_TEST_DATA. The edge filter's constants were chosen on its
`val` list, and the docs' tables are from its `extra` list. Clicks need only VOC and DINOv2:

python -m bench.accuracy --scores clicks --voc VOC2012 --list val
"""

import argparse
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

import maviseg
from bench import readout_peers, voc_sample
from bench.tables import markdown
from bench.voc_sample import CLASSES, LOGITS
from maviseg.core.vocabulary import Vocabulary
from maviseg.evaluation.benchmarks import VOID
from maviseg.evaluation.metrics import Totals, bootstrap_gain, count_pixels
from maviseg.pipeline.scores import Scores

bilinear = partial(maviseg.upsample_labels, edges=False)
as_logits = partial(maviseg.upsample_labels, logits=True)
# Each way is whether to refine, and then the read-out from logits and pixels.
WAYS = {
    "bilinear": (False, bilinear),
    "`logits=True`": (False, as_logits),
    "DenseCRF": (False, readout_peers.dense_crf),
    "refined": (True, bilinear),
    "refined, with edges": (True, maviseg.upsample_labels),
    "refined, `logits=True`": (True, as_logits),
    "refined, DenseCRF": (True, readout_peers.dense_crf),
}
FRAMINGS = {
    "448 × 448": {},
    "keep_aspect": {"keep_aspect": True},
    "672 × 672": {"resolution": 672},
    "672 × 672, in windows of 448": {"resolution": 672, "window": 448},
}


def in_nats(read_out, pixels, are_logits, enlarge_first, planes):
    """Scores that aren't logits have no scale of their own, so a median margin counts as two nats.

    Sharp logits would lose their outlines if DenseCRF took their softmax before enlarging them.
    """
    planes = planes if are_logits else 2 * planes
    return read_out(readout_peers.upsampled(planes, pixels) if enlarge_first else planes, pixels)


def mask_of(photograph, kind, planes, labels, upsample):
    """From K×h×w scores, with each click keeping its pixel as in a `Segmenter`."""
    names = tuple(map(str, labels))
    clicks = voc_sample.placed_clicks(photograph) if kind == "clicks" else None
    field, vocabulary = planes.flatten(1).T, Vocabulary.singly(names)
    scores = Scores(field, field, planes.shape[1:], names, vocabulary, {}, clicks=clicks)
    found = upsample(scores.by_class(field).permute(2, 0, 1)).numpy()
    if clicks:
        clicks.paint(found)
    return np.array(labels)[found]


def tally(photographs, kinds, ways):
    """The totals for each kind of score and each way."""
    found = defaultdict(list)
    for photograph in photographs:
        pixels, scored = torch.from_numpy(np.array(photograph.image)), photograph.truth != VOID
        for kind in kinds:
            planes, labels = voc_sample.SCORES[kind](photograph)
            refine, logits = (
                partial(maviseg.refine_maps, planes, photograph.features),
                kind in LOGITS,
            )
            fields = planes if logits else refine(iterations=0), refine()
            for way in ways:
                refined, read_out = WAYS[way]
                upsample = partial(
                    in_nats, read_out, pixels, logits and not refined, logits and way == "DenseCRF"
                )
                mask = mask_of(photograph, kind, fields[refined], labels, upsample)
                counts = count_pixels(mask[scored], photograph.truth[scored], CLASSES)
                found[kind, way].append({"counts": counts, "ap": None})
    return {key: Totals(scores, CLASSES) for key, scores in found.items()}


def cell(totals, baseline):
    """mIoU, with the 95% interval of its gain over the baseline."""
    text = f"{100 * totals.summary()['miou']:.1f}"
    if totals is baseline:
        return text
    low, high = bootstrap_gain(totals, baseline)["miou"]["interval"]
    return f"{text} ({100 * low:+.1f} to {100 * high:+.1f})"


def readouts(photographs, kinds):
    kinds = kinds or list(voc_sample.SCORES)
    totals = tally(photographs(), kinds, WAYS)
    for kind in kinds:
        cells = {way: cell(totals[kind, way], totals[kind, "bilinear"]) for way in WAYS}
        yield {"scores": kind, **cells}


def framing(photographs, kinds):
    kinds, first = kinds or ["anchors", "clicks"], None
    for name, options in FRAMINGS.items():
        totals = tally(photographs(**options), kinds, ["refined"])
        first = first or totals
        yield {"framing": name} | {key[0]: cell(totals[key], first[key]) for key in totals}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("table", choices=["readouts", "framing"], nargs="?", default="readouts")
    parser.add_argument("--scores", nargs="+", choices=list(voc_sample.SCORES), help="The rows.")
    parser.add_argument("--voc", type=Path, help="The folder that holds JPEGImages.")
    parser.add_argument("--list", default="extra", help="A list in ImageSets/Segmentation.")
    parser.add_argument(
        "--model", help="A folder with facebook/dinov2-small, to save its download."
    )
    parser.add_argument("--count", type=int, help="Only the first so many photographs.")
    given = parser.parse_args()
    chosen = partial(voc_sample.photographs, given.list, given.count, given.voc, given.model)
    table = {"readouts": readouts, "framing": framing}[given.table]
    try:
        print(*markdown(list(table(chosen, given.scores))), sep="\n")
    except pytest.skip.Exception as missing:
        parser.error(f"this {missing}, or pass --scores clicks with --voc")
