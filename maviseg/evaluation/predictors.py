"""What an evaluation scores: a model given words, clicks or examples, or stored captures."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from maviseg.capture.capture import Capture
from maviseg.common.defaults import Defaults
from maviseg.common.names import name_key
from maviseg.core.prototypes import PrototypeBank, classes_of, digest_of_bank
from maviseg.core.vocabulary import Vocabulary
from maviseg.evaluation.benchmarks import SPACED_NAMES, Benchmark
from maviseg.evaluation.clicks import draw_clicks
from maviseg.evaluation.datasets import Sample
from maviseg.io import files, older_releases
from maviseg.io.images import Photograph
from maviseg.io.remote import Content
from maviseg.models.loading.placement import name_of
from maviseg.pipeline.defaults import source_with
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.query import Query
from maviseg.pipeline.scores import Scores
from maviseg.runs.kept_captures import capture_in
from maviseg.segmenter import Segmenter

FITTED = "fitted to the clicks"
Question = tuple[PreparedImage, Query, list[int]]  # with the benchmark's label for each class


class UnscorableError(ValueError):
    """Something is wrong with one image's files. The others can still be scored."""


class Case(NamedTuple):
    """A sample, once it has been read."""

    name: str
    photograph: Photograph
    truth: np.ndarray
    files: Sequence[Content]  # those of `inputs_of`


class Predictor:
    """Asks a segmenter for a benchmark's classes by name. Its subclasses ask in other ways."""

    by_words = True  # so it can also capture a pool's images, and layers one by one
    method = ""  # records that were made by another are scored again
    examples: Mapping[str, Any] | None = None  # describes a bank that gives the scores

    def __init__(self, benchmark: Benchmark, segmenter: Segmenter) -> None:
        self.benchmark, self.segmenter, self.source = benchmark, segmenter, segmenter.source
        self.steps = len(self.source.get("sigmas", [None]))

    @property
    def precision(self) -> str:
        return self.segmenter.model.precision

    def require_bank(self, bank: PrototypeBank) -> None:
        bank.require_source(self.source)

    def protocol(self) -> dict[str, str]:
        """Where it departs from the benchmark's own."""
        if not (Defaults.of(self.source).rivals and self.vocabulary()[0].rivals):
            return {}
        words = self.segmenter.model.vocabulary(["background"], True).words
        digest = files.digest_of(ascii(words).encode())[:8]
        return {"background": f"{len(words)} rival words ({digest})"}

    def query(self, truth: np.ndarray | None = None) -> tuple[Query, list[int]]:
        return self.benchmark.query(truth, Defaults.of(self.source).spaced_names)

    def vocabulary(self) -> tuple[Vocabulary, list[int]]:
        query, labels = self.query()
        return query.vocabularies(self.segmenter.model)[0], labels

    def ask(self, case: Case, **how: bool) -> Question:
        return self.segmenter.open(case.photograph, **how), *self.query(case.truth)

    def adjusted(self, scores: Scores) -> Scores:
        return scores

    def inputs_of(self, sample: Sample) -> list[Path]:
        return [sample.image]

    def fingerprint(self, inputs: Iterable[Any], truth: np.ndarray, banks: str) -> str:
        """Of everything that one image's record depends on, beyond the run's settings."""
        digests = list(map(files.digest_of, inputs))  # of paths, or of their bytes
        described = ascii((digests, truth.shape, banks + self.method))
        return files.digest_of(described.encode() + truth.tobytes())


class ClickPredictor(Predictor):
    by_words, method = False, FITTED

    def __init__(self, benchmark: Benchmark, segmenter: Segmenter, count: int, seed: int) -> None:
        if not segmenter.model.takes_clicks or "anchors" in segmenter.source:
            raise ValueError("--clicks needs a DINO model, and no --anchors")
        super().__init__(benchmark, segmenter)
        self._count, self._seed = count, seed

    def require_bank(self, bank: PrototypeBank) -> None:
        raise ValueError("--clicks takes no --bank")

    def protocol(self) -> dict[str, str]:
        return {
            "vocabulary": "classes present",
            "background": "clicked",
            "clicks": f"{self._count} a class, seed {self._seed}",
            **({"scores": FITTED} if self.method == FITTED else {}),
        }

    def vocabulary(self) -> tuple[Vocabulary, list[int]]:
        return self.benchmark.vocabulary(None, Defaults.of(self.source).spaced_names)

    def ask(self, case: Case, **how: bool) -> Question:
        # An image that is all void scores nothing, whatever is clicked.
        drawn = draw_clicks(case.truth, self._count, self._seed, case.name) or {0: [[0, 0]]}
        clicks: Any = {self.benchmark.classes[label]: points for label, points in drawn.items()}
        return self.segmenter.open(case.photograph, **how), Query(None, clicks, False), list(drawn)

    def adjusted(self, scores: Scores) -> Scores:
        """A run that an earlier release began refines the cosines to the clicks."""
        if self.method == FITTED:
            return scores
        kept = scores.clicks if self.method == older_releases.CLICKS_ARE_KEPT else None
        return replace(scores, found=scores.values, clicks=kept, unit=None)


class ExamplePredictor(Predictor):
    """A bank's examples give the scores, as they do in `segment`."""

    by_words = False

    def __init__(self, benchmark: Benchmark, segmenter: Segmenter, bank: PrototypeBank) -> None:
        super().__init__(benchmark, segmenter)
        self._bank, self.source = bank, source_with(bank, self.source)
        self.method = digest_of_bank(bank)
        self.examples = {"digest": self.method, "images": bank.images}

    def protocol(self) -> dict[str, str]:
        return {"background": "as in the bank", "scores": "from examples"}

    def query(self, truth: np.ndarray | None = None) -> tuple[Query, list[int]]:
        """Less the classes that can't be found. Those are scored all the same."""
        spaced = self._bank.covers_any(list(SPACED_NAMES.values()))
        query, labels = self.benchmark.query(truth, spaced)
        asked, behind = Vocabulary.of(query.concepts or ()), self.benchmark.has_background
        if behind and len(labels) > len(asked.classes):
            asked = asked.with_background(["background"])
        known = set(map(name_key, classes_of(self._bank).names))
        found = {
            label: name
            for label, name in zip(labels, asked.classes, strict=True)
            if self.segmenter.model.reads_text or name_key(name) in known or (behind and label == 0)
        }
        if lacking := [name for name in asked.classes if name not in found.values()]:
            if not found:
                raise ValueError(f"bank has none of {self.benchmark.name}'s concepts")
            if truth is None:
                warnings.warn(f"bank has no examples of {', '.join(lacking)}", stacklevel=2)
        classes = {name: asked.classes[name] for name in found.values()}
        return Query(classes, None, behind, self._bank), list(found)


class StoredPredictor(Predictor):
    """A folder with a capture for each image, named as the image is."""

    by_words = False

    def __init__(self, benchmark: Benchmark, folder: Path, samples: Sequence[Sample]) -> None:
        self.benchmark, self._folder = benchmark, folder
        if missing := [path for path in map(self._path, samples) if not path.is_file()]:
            raise ValueError(f"{len(missing)} of the images have no capture, such as {missing[0]}")
        first = Capture.load(self._path(samples[0]))
        self._own_source, name = first.source, folder.resolve().name
        self.source = {"kind": "stored", **first.source, "name": name, "stored": True}
        self.steps = len(first.stacks()[0])
        self._precision = name_of(first.features.dtype)

    @property
    def precision(self) -> str:
        return self._precision

    def require_bank(self, bank: PrototypeBank) -> None:
        """By what the captures say of themselves, which may be nothing."""
        bank.require_source(self._own_source)

    def protocol(self) -> dict[str, str]:
        return {"background": "the captures' own words"}

    def vocabulary(self, truth: np.ndarray | None = None) -> tuple[Vocabulary, list[int]]:
        return self.benchmark.vocabulary(truth, Defaults.of(self.source).spaced_names)

    def _path(self, sample: Sample) -> Path:
        return self._folder / f"{sample.name}.safetensors"

    def inputs_of(self, sample: Sample) -> list[Path]:
        return [sample.image, self._path(sample)]

    def ask(self, case: Case, **how: bool) -> Question:
        try:
            capture, path = capture_in(case.files[1]), case.files[1].name
        except (OSError, ValueError) as error:
            raise UnscorableError(str(error)) from error
        if (steps := len(capture.stacks()[0])) != self.steps:
            raise UnscorableError(
                f"{path} has {steps} timesteps, but the first capture has {self.steps}"
            )
        columns = {name_key(name): column for column, name in enumerate(capture.concepts)}
        wanted, labels = self.vocabulary(case.truth)
        if Defaults.of(self.source).rivals and wanted.rivals:
            rivals = (capture.classes or {}).get("background", ())
            wanted = Vocabulary({**wanted.classes, "background": rivals or ("background",)})
        classes = {
            name: tuple(w for w in words if name_key(w) in columns)
            for name, words in wanted.classes.items()
        }
        if missing := [name for name, words in classes.items() if not words]:
            raise UnscorableError(f"{path} has no scores for {', '.join(missing)}")
        vocabulary = Vocabulary.of(classes)
        scores = capture.scores[..., [columns[name_key(word)] for word in vocabulary.words]]
        chosen = Capture(scores, capture.features, capture.grid, vocabulary.words, classes=classes)
        return chosen.open(case.photograph), Query(), labels
