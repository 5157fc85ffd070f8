"""Accuracy on the VOC sample, with real weights: python -m bench.accuracy [readouts|framing]

It needs MAVISEG_TEST_DATA. The edge filter's constants were chosen on the sample's `val` list, and
these tables are from its `extra` list.
"""

import argparse
from collections import defaultdict

import numpy as np
import torch

import maviseg
from bench import readout_peers, voc_sample
from bench.tables import markdown
from maviseg.evaluation.benchmarks import VOID
from maviseg.evaluation.metrics import Totals, bootstrap_gain, count_pixels

CLASSES = 21
# Each way is whether to refine, and then the read-out from scores and pixels.
WAYS = {
    "unrefined": (False, lambda *given: maviseg.upsample_labels(*given, edges=False)),
    "refined": (True, lambda *given: maviseg.upsample_labels(*given, edges=False)),
    "refined, with edges": (True, maviseg.upsample_labels),
    "DenseCRF alone": (False, readout_peers.dense_crf),
    "refined, then DenseCRF": (True, readout_peers.dense_crf),
}
FRAMINGS = {
    "448 × 448": {},
    "keep_aspect": {"keep_aspect": True},
    "672 × 672": {"resolution": 672},
    "672 × 672, in windows of 448": {"resolution": 672, "window": 448},
}


def tally(photographs, kinds, ways):
    """The totals for each kind of score and each way."""
    found = defaultdict(list)
    for photograph in photographs:
        pixels, scored = torch.from_numpy(np.array(photograph.image)), photograph.truth != VOID
        for kind in kinds:
            planes, labels = voc_sample.SCORES[kind](photograph)
            for way in ways:
                refined, read_out = WAYS[way]
                field = maviseg.refine_maps(planes, photograph.features, iterations=30 * refined)
                field, classes = voc_sample.by_class(field, labels)
                mask = np.array(classes)[read_out(field, pixels).numpy()]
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


def readouts(count):
    totals = tally(voc_sample.photographs("extra", count), voc_sample.SCORES, WAYS)
    for kind in voc_sample.SCORES:
        cells = {way: cell(totals[kind, way], totals[kind, "unrefined"]) for way in WAYS}
        yield {"scores": kind, **cells}


def framing(count):
    kinds, first = ["anchors", "ten clicks a class"], None
    for name, options in FRAMINGS.items():
        totals = tally(voc_sample.photographs("extra", count, **options), kinds, ["refined"])
        first = first or totals
        yield {"framing": name} | {key[0]: cell(totals[key], first[key]) for key in totals}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["readouts", "framing"], nargs="?", default="readouts")
    parser.add_argument("--count", type=int, help="Only the first so many photographs.")
    arguments = parser.parse_args()
    table = {"readouts": readouts, "framing": framing}[arguments.table]
    print(*markdown(list(table(arguments.count))), sep="\n")
