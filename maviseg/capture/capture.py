"""One photograph's scores and features, their file, and their use in place of the model."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.backends.choice import placed_for
from maviseg.common.arrays import as_tensor, with_timesteps
from maviseg.common.defaults import Defaults
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.refinement import refine
from maviseg.core.vocabulary import (
    Concepts,
    Vocabulary,
    background_class,
    group_background,
    require_names,
)
from maviseg.io import files
from maviseg.io.images import MAX_PIXELS, ImageLike, Photograph, read_photograph
from maviseg.models.model import Encoding, LayerOutputs, Model
from maviseg.pipeline.clicks import Clicks, require_clicks
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.query import Query

FORMAT_VERSION = 1
_FIELDS = ("grid", "concepts", "source", "size", "classes", "clicks")


def _positive_pair(name: str, value: Any) -> tuple[int, int]:
    pair = tuple(value.tolist() if isinstance(value, Tensor) else value)
    if len(pair) != 2 or not all(isinstance(side, Integral) and int(side) > 0 for side in pair):
        raise ValueError(f"{name} must be two positive integers, not {value!r}")
    pair = int(pair[0]), int(pair[1])
    if pair[0] * pair[1] > MAX_PIXELS:
        raise ValueError(f"{name} {pair} is past the limit of {MAX_PIXELS:,} pixels")
    return pair


@dataclass(frozen=True, eq=False)
class Capture:
    """One image's scores and features, on a row-major grid of N tokens."""

    scores: Tensor = field(repr=False)  # N×K, or T×N×K with timesteps
    features: Tensor = field(repr=False)  # N×d, or T×N×d
    grid: tuple[int, int]  # rows, columns
    concepts: tuple[str, ...]
    source: Mapping[str, Any] = field(default_factory=dict)  # the model and settings behind it
    size: tuple[int, int] | None = None  # the photograph's width and height
    classes: Mapping[str, tuple[str, ...]] | None = None  # how concepts group; by default, singly
    clicks: Clicks | None = None  # that correct `classes`; with no `classes`, they stand alone

    def __post_init__(self) -> None:
        checked = {
            "scores": as_tensor("scores", self.scores),
            "features": as_tensor("features", self.features),
            "grid": _positive_pair("grid", self.grid),
            "concepts": require_names("concepts", self.concepts),
            "source": dict(self.source),
            "size": None if self.size is None else _positive_pair("size", self.size),
            "classes": self.classes and Vocabulary.of(self.classes).classes,
            "clicks": self.clicks and require_clicks(self.clicks),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        shape, expected = self.scores.shape, (self.grid[0] * self.grid[1], len(self.concepts))
        if len(shape) > 3 or shape[-2:] != expected or shape[:-1] != self.features.shape[:-1]:
            raise ValueError(
                f"scores {tuple(shape)} and features {tuple(self.features.shape)} don't fit a grid "
                f"of {self.grid} and {len(self.concepts)} concepts"
            )

    def stacks(self) -> tuple[Tensor, Tensor]:
        """Scores and features with a time axis in front, of length 1 if there was none."""
        return with_timesteps(self.scores), with_timesteps(self.features)

    def refine(self, bank: PrototypeBank | None = None, **options: Any) -> Tensor:
        """`maviseg.refine`, averaging any timesteps and matching the bank's rows by name."""
        if isinstance(bank, PrototypeBank):
            bank.require_source(self.source)
        options = Defaults.of(self.source).refine_options | options
        scores, features = (placed_for(options.get("backend", "auto"), s) for s in self.stacks())
        return refine(scores, features, bank, time_dim=0, concepts=self.concepts, **options)

    def prepare(self, image: ImageLike, **options: Any) -> PreparedImage:
        """As `Segmenter.prepare`, with no model: for these scores, or for clicks on these features.

        Args:
            image: the captured photograph, at any size.
            **options: `refine`'s.
        """
        return self.open(read_photograph(image), options, reused=True)

    def open(
        self,
        photograph: Photograph | None = None,
        options: Mapping[str, Any] | None = None,
        reused: bool = False,
    ) -> PreparedImage:
        """As `Segmenter.open`. With no photograph there are no edges to follow."""
        edges = None if photograph else False
        photograph = photograph or Photograph.blank(self.size or self.grid[::-1])
        if self.size:
            _require_same_shape(photograph.image.size, self.size)
        model, usual = _Stored(self), _own_query(self, photograph.image.size)
        return PreparedImage(photograph, lambda _: model, usual, edges, options or {}, reused)

    def save(self, path: files.PathLike) -> None:
        files.write_atomically(path, capture_bytes(self))

    @classmethod
    def load(cls, path: files.PathLike) -> "Capture":
        with files.open_tensors(path, "capture", FORMAT_VERSION, *_FIELDS) as (tensors, fields):
            required = (
                tensors["scores"],
                tensors["features"],
                fields.pop("grid"),
                fields.pop("concepts"),
            )
            return cls(*required, **fields)


def capture_of(ready: PreparedImage, query: Query) -> Capture:
    scores = ready.scores(query)
    arrays = scores.values, scores.features
    clicks = scores.clicks.points if scores.clicks else None
    classes = None if scores.found is None else scores.vocabulary.classes
    return Capture(*arrays, scores.grid, scores.words, scores.source, ready.size, classes, clicks)


class _Stored(Model):
    """Gives a capture's own scores, and takes clicks on its features."""

    reads_text, has_own_scores, takes_clicks = False, True, True

    def __init__(self, capture: Capture) -> None:
        self._capture, self.source = capture, dict(capture.source)

    def vocabulary(self, concepts: Concepts | None, background: bool | None) -> Vocabulary:
        classes, words = self._capture.classes, self._capture.concepts
        own = Vocabulary.of(classes) if classes else Vocabulary.singly(words)
        if concepts is not None and concepts != classes:
            raise ValueError("a stored capture has no model to score other concepts with")
        if not Defaults.of(self.source).rivals:
            return Vocabulary.of(group_background(words)) if background else own
        if background not in (None, bool(background_class(own.classes))):
            raise ValueError(
                "this model's capture keeps the background that it was made with, since that "
                f"changes its scores; capture again with{'out' * (not background)} one"
            )
        return own

    def columns(self, vocabulary: Vocabulary) -> tuple[str, ...]:
        return self._capture.concepts

    def grid(self, image: Image.Image) -> tuple[int, int]:
        return self._capture.grid

    def encode(self, image: Image.Image, by_layer: bool = False, reused: bool = False) -> Encoding:
        scores, features = self._capture.scores, self._capture.features
        return Encoding(lambda _: {None: (scores, features)}, features)

    def unit_tokens(self, encoding: Encoding) -> Tensor:
        return self._unit

    @functools.cached_property
    def _unit(self) -> Tensor:
        return functional.normalize(with_timesteps(self._capture.features).float().mean(0), dim=1)

    def score(self, encoding: Encoding, vocabulary: Vocabulary) -> LayerOutputs:
        return encoding.score(vocabulary.words)


def _require_same_shape(size: tuple[int, int], captured: tuple[int, int]) -> None:
    """A copy at another size is welcome, to within the rounding of its sides."""
    if abs(size[0] * captured[1] - size[1] * captured[0]) > max(*size, *captured):
        raise ValueError(
            "the image is {}×{}, which is not the shape of the captured photograph, {}×{}".format(
                *size, *captured
            )
        )


def _own_query(capture: Capture, size: tuple[int, int]) -> Query:
    """With its clicks in a copy of the photograph that has this size."""
    if not capture.clicks:
        return Query()
    across, down = (new / old for new, old in zip(size, capture.size or size, strict=True))
    clicks = {
        name: [((x // 1 + 0.5) * across // 1, (y // 1 + 0.5) * down // 1) for x, y in points]
        for name, points in capture.clicks.items()
    }
    return Query(capture.classes, clicks)


def capture_bytes(capture: Capture) -> bytes:
    tensors = {"scores": capture.scores, "features": capture.features}
    fields = {name: getattr(capture, name) for name in _FIELDS}
    return files.tensor_bytes("capture", FORMAT_VERSION, tensors, **fields)
