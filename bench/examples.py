"""How good masks from examples are, and what removing specks does: python -m bench.examples

It reads the VOC sample and CamVid in MAVISEG_TEST_DATA. Settings were chosen with `--list val`,
which takes every other frame of CamVid's `rest`. The docs' figures are from the default.
"""

import argparse
import functools
import warnings
from dataclasses import replace

import pytest

import maviseg
from bench.tables import markdown
from bench.words import VOC_WORDS, camvid, miou, voc
from maviseg.common.defaults import FEATURES_MODEL
from maviseg.core import specks
from maviseg.core.objects import pieces_of, regions_of

SHARES = 0, 0.0001, specks.MIN_AREA, 0.0005, 0.001, 0.005


def masks_from(examples, names, photographs, **options):
    """By the bank's examples, and by its prototypes alone."""
    segmenter, found = maviseg.Segmenter(FEATURES_MODEL, edges=True, **options), ({}, {})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no (pixels|examples)")  # no frame shows a fence
        bank = maviseg.harvest(list(examples), segmenter, names, masks=list(examples.values()))
        banks = bank, replace(bank, examples=None)
        for path in photographs:
            ready = segmenter.prepare(path)
            for masks, each in zip(found, banks, strict=True):
                masks[path] = ready(bank=each).labels
    return found


@functools.cache
def street(listing):
    """The two sets of masks, the truth and the classes."""
    (examples, names), truths = camvid("examples"), camvid("rest")[0]
    truths = dict(list(truths.items())[:: 2 if listing == "val" else 1])
    return masks_from(examples, names, truths, resolution=(672, 504)), truths, names


def unseen_street(listing):
    """The frames that took no part in choosing settings."""
    found, truths, names = street(listing)
    return found, dict(list(truths.items())[1::2]), names


@functools.cache
def things(listing):
    names, truths = ["background", *VOC_WORDS], voc(listing)
    return masks_from(voc("train"), names, truths), truths, names


SETS = {"CamVid": street, "VOC": things}


def accuracy(listing):
    unseen = {} if listing == "val" else {"CamVid, unseen": unseen_street}
    for title, run in (SETS | unseen).items():
        found, truths, names = run(listing)
        figures = (f"{miou(masks, truths, len(names)):.1f}" for masks in found)
        columns = dict(zip(("examples", "their prototypes alone"), figures, strict=True))
        yield {"photographs": f"{len(truths)} of {title}", **columns}


def count_pieces(masks, names):
    labels = [label for label, name in enumerate(names) if name != "background"]
    return sum(
        1 for m in masks for k, whole in regions_of(m) if k in labels for _ in pieces_of(whole)
    )


def without_specks(listing):
    for share in SHARES:
        row = {"`--min-area`": f"{100 * share:g}%"}
        for title, run in SETS.items():
            (masks, _), truths, names = run(listing)
            masks = {path: maviseg.remove_specks(mask, share) for path, mask in masks.items()}
            row[f"{title} pieces"] = count_pieces(masks.values(), names)
            row[f"{title} mIoU"] = f"{miou(masks, truths, len(names)):.1f}"
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--list", default="extra", help="A list in ImageSets/Segmentation.")
    given = parser.parse_args()
    try:
        for table in accuracy, without_specks:
            print(*markdown(list(table(given.list))), "", sep="\n")
    except pytest.skip.Exception as missing:
        parser.error(f"this {missing}")
