"""What every model yields, its file, and the view of a photograph that it gives on its own."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from torch import Tensor
from torch.nn import functional

from maviseg.backends.choice import placed_for
from maviseg.common.arrays import as_tensor, with_timesteps
from maviseg.common.sources import Defaults
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.refinement import refine
from maviseg.core.vocabulary import Vocabulary, background_class, group_background, require_names
from maviseg.io import files
from maviseg.io.images import MAX_PIXELS, ImageLike, read_photograph
from maviseg.pipeline.clicks import Clicks, require_clicks
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.query import Query
from maviseg.pipeline.raw_scores import RawScores
from maviseg.pipeline.view import View, source_with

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
        picture, rgba = read_photograph(image)
        view = stored_view(self, picture.size)
        return PreparedImage(picture, lambda _: view, options=options, rgba=rgba)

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


def capture_from(view: View, raw: RawScores, bank: PrototypeBank | None = None) -> Capture:
    """`bank` is the query's."""
    classes = None if raw.found is None else raw.vocabulary.classes
    clicks = raw.clicked.placed.points if raw.clicked else None
    source = source_with(bank, view.source)
    return Capture(
        raw.scores, raw.features, raw.grid, raw.words, source, view.size, classes, clicks
    )


def _stored_vocabulary(capture: Capture, query: Query) -> Vocabulary:
    own = Vocabulary.of(capture.classes) if capture.classes else Vocabulary.singly(capture.concepts)
    if query.concepts is not None and query.concepts != capture.classes:
        raise ValueError("a stored capture has no model to score other concepts with")
    if not Defaults.of(capture.source).rivals:
        return Vocabulary.of(group_background(capture.concepts)) if query.background else own
    if query.background not in (None, bool(background_class(own.classes))):
        raise ValueError(
            "this model's capture keeps the background that it was made with, since that changes "
            f"its scores; capture the photograph again with{'out' * (not query.background)} one"
        )
    return own


def _require_same_shape(size: tuple[int, int], captured: tuple[int, int]) -> None:
    """A copy at another size is welcome, to within the rounding of its sides."""
    if abs(size[0] * captured[1] - size[1] * captured[0]) > max(*size, *captured):
        raise ValueError(
            "the image is {}×{}, which is not the shape of the captured photograph, {}×{}".format(
                *size, *captured
            )
        )


def _own_query(capture: Capture, size: tuple[int, int]) -> Query | None:
    """With its clicks in a copy of the photograph that has this size."""
    if not capture.clicks:
        return None
    across, down = (new / old for new, old in zip(size, capture.size or size, strict=True))
    clicks = {
        name: [((x // 1 + 0.5) * across // 1, (y // 1 + 0.5) * down // 1) for x, y in points]
        for name, points in capture.clicks.items()
    }
    return Query(capture.classes, clicks)


def stored_view(capture: Capture, size: tuple[int, int] | None) -> View:
    """For its own scores, or for clicks on its features, in a photograph of this size."""
    if size and capture.size:
        _require_same_shape(size, capture.size)

    @functools.cache
    def unit_tokens() -> Tensor:
        return functional.normalize(capture.stacks()[1].float().mean(0), dim=1)

    size = size or capture.size or capture.grid[::-1]
    return View(
        capture.source,
        size,
        capture.grid,
        vocabulary_of=functools.partial(_stored_vocabulary, capture),
        score_words=lambda _: (capture.scores, capture.features, capture.concepts),
        fixed_features=lambda: capture.features,
        unit_tokens=unit_tokens,
        feature_source=capture.source,
        own_query=_own_query(capture, size),
    )


def capture_bytes(capture: Capture) -> bytes:
    tensors = {"scores": capture.scores, "features": capture.features}
    fields = {name: getattr(capture, name) for name in _FIELDS}
    return files.tensor_bytes("capture", FORMAT_VERSION, tensors, **fields)
