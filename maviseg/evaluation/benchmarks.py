"""The six benchmarks' classes, and how the paper scores each."""

import csv
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from maviseg.core.vocabulary import Vocabulary
from maviseg.pipeline.query import Query

NAMES = ("voc", "context59", "ade20k", "cityscapes", "coco-object", "coco-stuff27")
OWN = "own"  # the name of a user's photographs and masks
VOID = 255
# ConceptAttention's words for five VOC classes, each of which T5 reads as a single piece.
SHORT_NAMES = {
    "aeroplane": "plane",
    "diningtable": "table",
    "motorbike": "motorcycle",
    "pottedplant": "pot",
    "tvmonitor": "monitor",
}
# The class names that are written as one word, as people write them.
SPACED_NAMES = {
    "diningtable": "dining table",
    "pottedplant": "potted plant",
    "tvmonitor": "tv monitor",
}


@dataclass(frozen=True)
class Benchmark:
    name: str
    classes: tuple[str, ...]
    label_of_native_id: dict[int, int]
    words: Mapping[str, str] = field(default_factory=dict)  # "dog|puppy", where it isn't the name
    present_only: bool = False  # an image is asked only for the classes that it holds

    @property
    def has_background(self) -> bool:
        return self.classes[0] == "background"

    def labels(self, native: np.ndarray) -> np.ndarray:
        """Native ids to labels; any id that the benchmark doesn't score is void."""
        table = np.full(2**16, VOID, np.uint8)
        table[list(self.label_of_native_id)] = list(self.label_of_native_id.values())
        return table[native.astype(np.int64).clip(-1, 2**16 - 1)]

    def query(
        self, truth: np.ndarray | None = None, spaced: bool = False
    ) -> tuple[Query, list[int]]:
        """For an image with this ground truth, or else for all; and its classes' labels."""
        wanted: Iterable[int] = range(len(self.classes))
        if self.present_only and truth is not None:
            wanted = np.unique(truth[truth != VOID]).tolist()
        labels = sorted({*wanted, *[0] * self.has_background})
        # Asked for as a user would, who leaves the background to the model.
        names = [self.classes[label] for label in labels[self.has_background :] or labels]
        words = {**(SPACED_NAMES if spaced else {}), **self.words}
        return Query([words.get(name, name) for name in names], None, self.has_background), labels

    def vocabulary(
        self, truth: np.ndarray | None = None, spaced: bool = False
    ) -> tuple[Vocabulary, list[int]]:
        """As `query`, with the paper's words for the background."""
        query, labels = self.query(truth, spaced)
        return Vocabulary.of(query.concepts or (), self.has_background), labels


@functools.cache
def benchmark_named(name: str) -> Benchmark:
    if name not in NAMES:
        raise ValueError(f"benchmark must be one of {', '.join(NAMES)}, not {name!r}")
    with Path(__file__).with_name("classes.csv").open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["benchmark"] == name]
    ids = {int(i): int(row["label"]) for row in rows for i in row["native_ids"].split()}
    return Benchmark(name, tuple(row["name"] for row in rows), ids, present_only=name == "voc")
