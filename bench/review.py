"""What the app's order and its examples save: python -m bench.review [camvid coco50 voc]

A simulated reviewer replaces a photograph's mask with the true one, and marks it done. The figures
are the whole folder's mIoU after so many. The masks start as `segment --objects` makes them, by
words. The order was chosen on VOC's `val`.
"""

import argparse
import json
import random

import numpy as np
from scipy import ndimage

import maviseg
from bench import words
from bench.tables import markdown
from maviseg.evaluation import layouts
from maviseg.evaluation.benchmarks import VOID, benchmark_named
from maviseg.review.carrying import Carrying
from maviseg.review.doubt import doubt_of
from maviseg.review.picture import Picture
from maviseg.review.sheet import Sheet, Start, classes_in
from tests.support import data_path

SHUFFLES, SHUFFLES_WITH_EXAMPLES = 100, 3


def camvid():
    return *words.camvid("rest"), (0, 2, 4, 10)


def coco50():
    folder, benchmark = data_path("datasets/coco50"), benchmark_named("coco-object")
    book = json.loads((folder / "annotations/instances_val2017.json").read_text())
    samples = layouts.open_dataset(benchmark, folder).samples
    truths = {each.image: each.truth(benchmark) for each in samples}
    return truths, ["background", *(each["name"] for each in book["categories"])], (0, 5, 10, 25)


def voc():
    return words.voc("extra"), ["background", *words.VOC_WORDS], (0, 9, 18, 45)


class Reviewer:
    def __init__(self, truths, names, counts):
        self.truths, self.names, self.counts = truths, names, counts
        segmenter, self.ready, self.first = maviseg.Segmenter(), {}, {}
        behind = names[0] == "background"
        for path in truths:
            picture = Picture.read(path)
            self.ready[path] = segmenter.open(picture.photograph)
            result = self.ready[path](names[behind:], background=behind, objects=True)
            self.first[path] = Start.of(result, picture.pixels, True)
        self.before = {path: self.judged(start) for path, start in self.first.items()}

    def judged(self, start):
        """Its labels, and its doubt."""
        labels = Sheet(start=start).result(self.names).labels
        pixels = np.bincount(labels.ravel(), minlength=len(self.names)).tolist()
        return labels, doubt_of(
            {"labels": self.names, "pixels": pixels, "certainty": start.certainty}
        )

    def corrected(self, path):
        """Where the truth is void, the reviewer gives the nearest class."""
        first, truth = self.first[path], self.truths[path]
        labels = truth[tuple(ndimage.distance_transform_edt(truth == VOID, None, False, True))]
        things = classes_in(labels, self.names)
        start = Start.holding(things, labels.shape, self.names, first.pixels, False)
        return Sheet(start=start, first=first, done=True)

    def run(self, seed, carry):
        """With no seed, in the app's order. The others' masks are made again at each count."""
        waiting, state, carrying = list(self.truths), self.before, Carrying()
        random.Random(seed).shuffle(waiting)
        for count in self.counts:
            if seed is None:
                waiting.sort(key=lambda path: -state[path][1])
            while len(self.truths) - len(waiting) < count:
                path = waiting.pop(0)
                if carry != "never":
                    carrying.learn(path, self.ready[path], self.corrected(path), carry == "tried")
            state = self.before
            if carrying.usable and (carry == "always" or carrying.helps):
                carried = ((p, carrying.carried(self.ready[p], self.first[p])) for p in waiting)
                state = {path: self.judged(start) for path, start in carried}
            masks = self.truths | {path: state[path][0] for path in waiting}
            yield words.miou(masks, self.truths, len(self.names))


def table(title, reviewer):
    rows = [("Random", "never", range(SHUFFLES)), ("Doubt", "never", [None])]
    rows += [("Random", "tried", range(SHUFFLES_WITH_EXAMPLES)), ("Doubt", "tried", [None])]
    for order, carry, seeds in (*rows, ("Doubt", "always", [None])):
        curves = np.array([list(reviewer.run(seed, carry)) for seed in seeds])
        spreads = [f" ± {each:.1f}" * bool(round(each, 1)) for each in curves.std(0)]
        figures = (
            f"{mean:.1f}{spread}" for mean, spread in zip(curves.mean(0), spreads, strict=True)
        )
        columns = dict(zip(map(str, reviewer.counts), figures, strict=True))
        yield {f"{title}: order": order, "examples": carry, **columns}


if __name__ == "__main__":
    sets = {each.__name__: each for each in (camvid, coco50, voc)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help=f"Of {', '.join(sets)}; by default all.")
    for name in parser.parse_args().sets or sets:
        print(*markdown(list(table(name, Reviewer(*sets[name]())))), "", sep="\n", flush=True)
