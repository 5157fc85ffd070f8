"""The images to score with their truth, and how a user's own are opened."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from maviseg.core.objects import Object
from maviseg.core.prototypes import PrototypeBank, classes_of
from maviseg.evaluation.benchmarks import OWN, VOID, Benchmark
from maviseg.masks.class_list import ClassList
from maviseg.masks.mask import BACKGROUND, class_key
from maviseg.masks.truth import labelled_photographs


@dataclass(frozen=True)
class Sample:
    name: str
    image: Path
    native_ids: Callable[[], np.ndarray]
    upright: bool = False  # a benchmark's annotations follow the stored pixels, whatever EXIF says
    # Each with its native id, if the truth tells objects apart.
    objects: Callable[[], Sequence[tuple[int, Object]] | None] = lambda: None

    def truth(self, benchmark: Benchmark) -> np.ndarray:
        try:
            native = self.native_ids()
        except (KeyError, OSError, SyntaxError) as error:
            raise ValueError(f"cannot read the annotation of {self.name}: {error}") from error
        labels = benchmark.labels(native)
        if benchmark.name == "coco-object":
            labels[labels == VOID] = 0
        return labels


@dataclass(frozen=True)
class Dataset:
    samples: list[Sample]
    training_images: Callable[[], list[Path]]
    ground_truth: str | None = None  # named where a benchmark has several
    by_its_own_files: bool = True  # False if it was recognised only by another benchmark's
    listing: str | None = None  # of the samples, if they aren't the validation set


def open_own(
    photographs: Path,
    masks: Path,
    class_list: ClassList,
    background: bool | None,
    bank: PrototypeBank | None,
) -> tuple[Benchmark, Dataset, list[Path]]:
    """With the files that are read. Without a class list, the masks' numbers are the bank's."""
    if bank is not None and not class_list.words:
        class_list = replace(ClassList.of({n: n for n in classes_of(bank).names}), title="the bank")
        background = class_list.has_background if background is None else background
    pairs, truth = labelled_photographs([photographs], masks, class_list, background)
    if len(truth.classes) >= VOID:
        raise ValueError(f"the masks have {len(truth.classes):,} classes; the limit is {VOID - 1}")
    # A benchmark's background is its first class.
    classes = tuple(sorted(truth.classes, key=lambda name: class_key(name) != BACKGROUND))
    labels = {number: classes.index(name) for number, name in enumerate(truth.classes)}
    top = photographs if photographs.is_dir() else photographs.parent
    samples = [
        Sample(
            path.relative_to(top).as_posix(),
            path,
            partial(truth.labels, mask),
            upright=True,
            objects=partial(truth.objects, mask),
        )
        for path, mask in pairs.items()
    ]
    synonyms = {
        name: "|".join(words) for name, words in class_list.words.items() if words[0] == name
    }
    read = [*pairs, *(path for mask in pairs.values() for path in mask.files)]
    return (
        Benchmark(OWN, classes, labels, synonyms),
        Dataset(samples, list, masks.resolve().name),
        read,
    )
