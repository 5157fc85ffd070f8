"""Accuracy by clicks on the VOC sample, with real weights: python -m bench.clicks [ROW ...]

Each click goes to the centre of the largest error, as in `maviseg evaluate --experiment
interactive`. The constants were chosen on the `val` list, and the docs' table is from `extra`.
"""

import argparse
import functools
import time
import warnings

import numpy as np

import maviseg
from bench.tables import markdown
from bench.voc_sample import VOC, labelled
from maviseg.common.defaults import FEATURES_MODEL
from maviseg.evaluation import clicks as interactive
from maviseg.evaluation.benchmarks import SPACED_NAMES
from maviseg.objects.candidates import best_answers
from maviseg.objects.models import ObjectModels, Sight

COUNTS = 1, 2, 3, 5, 10, 20


def by_clicks(segmenter, image, name, rest="background"):
    ready = segmenter.prepare(image)

    def segment(clicks):
        if not clicks:
            return np.zeros(image.size[::-1], bool)
        outside, inside = interactive.by_class(clicks, name).values()
        return ready(clicks={rest: outside, name: inside} if outside else {name: inside}).labels > 0

    return segment


def after_the_name(segmenter, image, name):
    (ready := segmenter.prepare(image))([name])
    return lambda clicks: ready([name], clicks=interactive.by_class(clicks, name)).labels > 0


def by_sam(models, image, _):
    """As its authors advise: the best of three masks at first, and then the last one fed back."""
    (sight := Sight(models, image)).embed()
    last = None

    def segment(clicks):
        nonlocal last
        if not clicks:
            return np.zeros(image.size[::-1], bool)
        points = tuple((x / image.width, y / image.height, int(inside)) for x, y, inside in clicks)
        outlines = sight.outline([points], last)
        first = outlines.logits[:, 1 + outlines.ratings[0, 1:].argmax()]
        last = first if last is None else best_answers(outlines)[0]
        return maviseg.upsample_labels(last, image, logits=True, box=(0, 0, 1, 1)).numpy() > 0

    return segment


def _dino():
    return maviseg.Segmenter(FEATURES_MODEL, edges=True)


ROWS = {
    "clicks": (_dino, by_clicks),
    "no-background": (_dino, functools.partial(by_clicks, rest="elsewhere")),
    "name": (maviseg.Segmenter, after_the_name),
    "sam": (ObjectModels, by_sam),
    "objects": (functools.partial(maviseg.Segmenter, objects=True), by_clicks),
}


def _timed(segment, times):
    def timed(clicks):
        start, mask = time.perf_counter(), segment(clicks)
        if clicks and times is not None:
            times.append(1000 * (time.perf_counter() - start))
        return mask

    return timed


def curves(row, listing, photographs=None, count=interactive.CLICKS, times=None):
    """Yields each photograph's, with the seconds that it took to prepare."""
    load, prepare = ROWS[row]
    model = load()
    for _, image, truth in labelled(listing, photographs):
        if (label := interactive.largest_class(truth, True)) is not None:
            start, name = time.perf_counter(), VOC.classes[label]
            segment = prepare(model, image, SPACED_NAMES.get(name, name))
            seconds = time.perf_counter() - start
            yield interactive.curve_of(_timed(segment, times), truth, label, count), seconds


def table_row(row, listing, photographs):
    found, seconds = zip(*curves(row, listing, photographs, times=(times := [])), strict=True)
    after = interactive.rows_of(found)
    return {
        "by": row,
        **{str(count): f"{100 * after[count]['iou']:.1f}" for count in (0, *COUNTS)},
        "setbacks in 10": f"{after[10]['setbacks']:.0%}",
        "to prepare": f"{np.median(seconds):.1f} s",
        "a click": "{:.0f} ms, or {:.0f} at the 90th percentile".format(
            *np.percentile(times, [50, 90])
        ),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help=f"Of {', '.join(ROWS)}; by default all.")
    parser.add_argument("--list", default="extra", help="A list in ImageSets/Segmentation.")
    parser.add_argument("--count", type=int, help="Only the first so many photographs.")
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "clicks of different classes")
    rows = [table_row(row, given.list, given.count) for row in given.rows or ROWS]
    print(*markdown(rows), sep="\n")
