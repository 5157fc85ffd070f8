"""What an evaluation scores: a model given words, clicks or examples, or stored captures."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from torch import Tensor

from maviseg.capture.capture import Capture, capture_from
from maviseg.capture.capturer import Capturer
from maviseg.common.names import name_key
from maviseg.common.sources import Defaults
from maviseg.core.prototypes import PrototypeBank, classes_of, digest_of_bank
from maviseg.core.staged import Settings, StagedRefinement
from maviseg.core.vocabulary import Vocabulary
from maviseg.evaluation.benchmarks import SPACED_NAMES
from maviseg.evaluation.clicks import draw_clicks
from maviseg.evaluation.datasets import Sample
from maviseg.evaluation.request import Request
from maviseg.io import files, older_releases
from maviseg.pipeline.by_example import route_of
from maviseg.pipeline.labeller import Labeller
from maviseg.pipeline.query import Query
from maviseg.pipeline.view import View, source_with

FITTED = "fitted to the clicks"


class Captured(NamedTuple):
    """One image, before refinement."""

    captures: Mapping[int | None, Capture]  # under None, and under each layer's number alone
    labeller: Labeller
    labels: list[int]  # the benchmark's, for each of the labeller's classes
    fit: Callable[[StagedRefinement, Settings], Tensor] | None = None  # in place of refining
    view: View | None = None  # to click on

    @classmethod
    def by_words(
        cls, captures: Mapping[int | None, Capture], vocabulary: Vocabulary, labels: list[int]
    ) -> "Captured":
        return cls(captures, Labeller(captures[None].grid, vocabulary.words, vocabulary), labels)


class UnscorableError(ValueError):
    """Something is wrong with one image's files. The others can still be scored."""


class Predictor:
    """Gives each image its unrefined scores."""

    source: Mapping[str, Any]
    precision: str
    steps = 1
    capturer: Capturer | None = None  # if it can capture a pool's images, and layers one by one
    method = ""  # records that were made by another are scored again
    examples: Mapping[str, Any] | None = None  # describes a bank that gives the scores

    def require_bank(self, bank: PrototypeBank) -> None:
        bank.require_source(self.source)

    def protocol(self, request: Request) -> dict[str, str]:
        return request.protocol

    def vocabulary(
        self, request: Request, truth: np.ndarray | None = None
    ) -> tuple[Vocabulary, list[int]]:
        compose = self.capturer.vocabulary if self.capturer else Vocabulary.of
        return request.vocabulary(truth, Defaults.of(self.source).spaced_names, compose)

    def inputs_of(self, sample: Sample) -> list[Path]:
        return [sample.image]

    def read(
        self, request: Request, sample: Sample, image: Image.Image, truth: np.ndarray
    ) -> Captured:
        raise NotImplementedError


class WordPredictor(Predictor):
    capturer: Capturer

    def __init__(self, capturer: Capturer) -> None:
        self.capturer, self.source, self.precision = capturer, capturer.source, capturer.precision
        self.steps = len(capturer.source.get("sigmas", [None]))

    def protocol(self, request: Request) -> dict[str, str]:
        if not (Defaults.of(self.source).rivals and self.vocabulary(request)[0].rivals):
            return request.protocol
        words = self.capturer.vocabulary(["background"], True).words
        digest = files.digest_of(ascii(words).encode())[:8]
        return request.protocol | {"background": f"{len(words)} rival words ({digest})"}

    def read(
        self, request: Request, sample: Sample, image: Image.Image, truth: np.ndarray
    ) -> Captured:
        vocabulary, labels = self.vocabulary(request, truth)
        by_layer = bool({"layers", "all"} & set(request.experiments))
        return Captured.by_words(
            self.capturer.read(image, vocabulary, by_layer), vocabulary, labels
        )


class ClickPredictor(Predictor):
    def __init__(self, capturer: Capturer, count: int, seed: int, method: str = FITTED) -> None:
        """Any other `method` is an earlier release's, which refined the cosines to the clicks."""
        if not capturer.takes_clicks or "anchors" in capturer.source:
            raise ValueError("--clicks needs a DINO model, and no --anchors")
        self._clicked, self._count, self._seed, self.method = capturer, count, seed, method
        self.source, self.precision = capturer.source, capturer.precision

    def by_method(self, method: str) -> "ClickPredictor":
        return ClickPredictor(self._clicked, self._count, self._seed, method)

    def protocol(self, request: Request) -> dict[str, str]:
        return request.protocol | {
            "vocabulary": "classes present",
            "background": "clicked",
            "clicks": f"{self._count} a class, seed {self._seed}",
            **({"scores": FITTED} if self.method == FITTED else {}),
        }

    def require_bank(self, bank: PrototypeBank) -> None:
        raise ValueError("--clicks takes no --bank")

    def read(
        self, request: Request, sample: Sample, image: Image.Image, truth: np.ndarray
    ) -> Captured:
        # An image that is all void scores nothing, whatever is clicked.
        drawn = draw_clicks(truth, self._count, self._seed, sample.name) or {0: [[0, 0]]}
        clicks: Any = {request.benchmark.classes[label]: points for label, points in drawn.items()}
        view = self._clicked.view(image)
        raw = view.score(Query(clicks=clicks, background=False))
        labeller, fit = raw.labeller, raw.refined if self.method == FITTED else None
        if self.method == older_releases.CLICKS_CAN_BE_LOST:
            labeller = replace(labeller, clicks=None)
        return Captured({None: capture_from(view, raw)}, labeller, list(drawn), fit, view)


class ExamplePredictor(Predictor):
    """A bank's examples give the scores, as they do in `segment`."""

    def __init__(self, capturer: Capturer, bank: PrototypeBank) -> None:
        capturer.require_bank(bank)
        self._model, self._bank = capturer, bank
        self.source, self.precision = source_with(bank, capturer.source), capturer.precision
        self.steps, self.method = len(self.source.get("sigmas", [None])), digest_of_bank(bank)
        self.examples = {"digest": self.method, "images": bank.images}

    def protocol(self, request: Request) -> dict[str, str]:
        return request.protocol | {"background": "as in the bank", "scores": "from examples"}

    def _query(self, request: Request, truth: np.ndarray | None) -> tuple[Query, list[int]]:
        """Less the classes that can't be found. Those are scored all the same."""
        spaced = self._bank.covers_any(list(SPACED_NAMES.values()))
        asked, labels = request.vocabulary(truth, spaced, lambda names, _: Vocabulary.of(names))
        behind = request.benchmark.classes[0] == "background"
        if behind and len(labels) > len(asked.classes):
            asked = asked.with_background(["background"])
        known = set(map(name_key, classes_of(self._bank).names))
        found = {
            label: name
            for label, name in zip(labels, asked.classes, strict=True)
            if self._model.reads_text or name_key(name) in known or (behind and label == 0)
        }
        if lacking := [name for name in asked.classes if name not in found.values()]:
            if not found:
                raise ValueError(f"bank has none of {request.benchmark.name}'s concepts")
            if truth is None:
                warnings.warn(f"bank has no examples of {', '.join(lacking)}", stacklevel=2)
        classes = {name: asked.classes[name] for name in found.values()}
        return Query(classes, None, behind, self._bank), list(found)

    def vocabulary(
        self, request: Request, truth: np.ndarray | None = None
    ) -> tuple[Vocabulary, list[int]]:
        query, labels = self._query(request, truth)
        return route_of(query, self._model).vocabulary, labels

    def read(
        self, request: Request, sample: Sample, image: Image.Image, truth: np.ndarray
    ) -> Captured:
        query, labels = self._query(request, truth)
        view = self._model.view(image)
        raw = view.score(query)
        return Captured({None: capture_from(view, raw)}, raw.labeller, labels)


class StoredPredictor(Predictor):
    """A folder with a capture for each image, named as the image is."""

    def __init__(self, folder: Path, samples: Sequence[Sample]) -> None:
        self._folder = folder
        if missing := [path for path in map(self._path, samples) if not path.is_file()]:
            raise ValueError(f"{len(missing)} of the images have no capture, such as {missing[0]}")
        first = Capture.load(self._path(samples[0]))
        self.source = {
            "kind": "stored",
            **first.source,
            "name": folder.resolve().name,
            "stored": True,
        }
        self.steps, self.precision = (
            len(first.stacks()[0]),
            str(first.features.dtype).removeprefix("torch."),
        )
        self._own_source = first.source

    def protocol(self, request: Request) -> dict[str, str]:
        return request.protocol | {"background": "the captures' own words"}

    def require_bank(self, bank: PrototypeBank) -> None:
        """By what the captures say of themselves, which may be nothing."""
        bank.require_source(self._own_source)

    def _path(self, sample: Sample) -> Path:
        return self._folder / f"{sample.name}.safetensors"

    def inputs_of(self, sample: Sample) -> list[Path]:
        return [sample.image, self._path(sample)]

    def read(
        self, request: Request, sample: Sample, image: Image.Image, truth: np.ndarray
    ) -> Captured:
        try:
            capture = Capture.load(path := self._path(sample))
        except (OSError, ValueError) as error:
            raise UnscorableError(str(error)) from error
        if (steps := len(capture.stacks()[0])) != self.steps:
            raise UnscorableError(
                f"{path} has {steps} timesteps, but the first capture has {self.steps}"
            )
        columns = {name_key(name): column for column, name in enumerate(capture.concepts)}
        wanted, labels = self.vocabulary(request, truth)
        if Defaults.of(self.source).rivals and wanted.rivals:
            rivals = (capture.classes or {}).get("background", ())
            wanted = Vocabulary({**wanted.classes, "background": rivals or ("background",)})
        classes = {
            name: [w for w in words if name_key(w) in columns]
            for name, words in wanted.classes.items()
        }
        if missing := [name for name, words in classes.items() if not words]:
            raise UnscorableError(f"{path} has no scores for {', '.join(missing)}")
        vocabulary = Vocabulary.of(classes)
        scores = capture.scores[..., [columns[name_key(word)] for word in vocabulary.words]]
        capture = replace(capture, scores=scores, concepts=vocabulary.words, classes=None)
        return Captured.by_words({None: capture}, vocabulary, labels)


def fingerprint(predictor: Predictor, sample: Sample, truth: np.ndarray, banks: str) -> str:
    """Of everything that one image's record depends on, beyond the run's settings."""
    digests = [files.digest_of(path) for path in predictor.inputs_of(sample)]
    return files.digest_of(
        ascii((digests, truth.shape, banks + predictor.method)).encode() + truth.tobytes()
    )
