"""A user's own photographs and masks, as a benchmark."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from maviseg.core.prototypes import PrototypeBank, classes_of
from maviseg.evaluation.benchmarks import OWN, VOID, Benchmark
from maviseg.evaluation.datasets import Dataset, Sample
from maviseg.masks.legend import Legend
from maviseg.masks.mask import BACKGROUND, class_key
from maviseg.masks.truth import labelled_photographs


def open_own(
    photographs: Path,
    masks: Path,
    legend: Legend,
    background: bool | None,
    bank: PrototypeBank | None,
) -> tuple[Benchmark, Dataset, list[Path]]:
    """With the files that are read. Without a class list, the masks' numbers are the bank's."""
    if bank is not None and not legend.words:
        legend = replace(Legend.of({n: n for n in classes_of(bank).names}), title="the bank")
        background = legend.has_background if background is None else background
    pairs, truth = labelled_photographs([photographs], masks, legend, background)
    if len(truth.classes) >= VOID:
        raise ValueError(f"the masks have {len(truth.classes):,} classes; the limit is {VOID - 1}")
    # A benchmark's background is its first class.
    classes = tuple(sorted(truth.classes, key=lambda name: class_key(name) != BACKGROUND))
    labels = {number: classes.index(name) for number, name in enumerate(truth.classes)}
    top = photographs if photographs.is_dir() else photographs.parent
    samples = [
        Sample(path.relative_to(top).as_posix(), path, partial(truth.labels, mask), upright=True)
        for path, mask in pairs.items()
    ]
    synonyms = {name: "|".join(words) for name, words in legend.words.items() if words[0] == name}
    read = [*pairs, *(path for mask in pairs.values() for path in mask.files)]
    return (
        Benchmark(OWN, classes, labels, synonyms),
        Dataset(samples, list, masks.resolve().name),
        read,
    )
