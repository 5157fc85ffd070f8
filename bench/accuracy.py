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
from bench.voc_sample import CLASSES
from maviseg.evaluation.benchmarks import VOID
from maviseg.evaluation.metrics import Totals, bootstrap_gain, count_pixels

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


def refined_maps(planes, features, clicks, **options):
    """With any clicks lifted, as a `Segmenter` does."""
    maps = maviseg.refine_maps(planes, features, **options)
    return clicks.lifted(maps.flatten(1).T).T.reshape(maps.shape) if clicks else maps


def tally(photographs, kinds, ways):
    """The totals for each kind of score and each way."""
    found = defaultdict(list)
    for photograph in photographs:
        pixels, scored = torch.from_numpy(np.array(photograph.image)), photograph.truth != VOID
        for kind in kinds:
            planes, labels = voc_sample.SCORES[kind](photograph)
            clicks = voc_sample.placed_clicks(photograph) if kind == "clicks" else None
            refine = partial(refined_maps, planes, photograph.features, clicks)
            # Noisy scores have no scale of their own, so a median margin counts as two nats.
            unrefined = planes if kind in voc_sample.LOGITS else 2 * refine(iterations=0)
            logits = unrefined, 2 * refine()
            for way in ways:
                refined, read_out = WAYS[way]
                field, classes = voc_sample.by_class(logits[refined], labels)
                if way == "DenseCRF" and kind in voc_sample.LOGITS:
                    # Sharp logits lose their outlines if the softmax comes first.
                    field = readout_peers.upsampled(field, pixels)
                winners = read_out(field, pixels).numpy()
                if clicks:
                    clicks.paint(winners)
                mask = np.array(classes)[winners]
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
