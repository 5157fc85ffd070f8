"""What every capture yields, and its file."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any

from torch import Tensor

from maviseg.common.arrays import as_tensor
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.refinement import refine
from maviseg.core.vocabulary import Vocabulary, require_names
from maviseg.io import files
from maviseg.io.images import MAX_PIXELS, ImageLike, read_image

if TYPE_CHECKING:
    from maviseg.pipeline.prepared import PreparedImage

FORMAT_VERSION = 1
_FIELDS = ("grid", "concepts", "source", "size", "classes")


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

    def __post_init__(self) -> None:
        checked = {
            "scores": as_tensor("scores", self.scores),
            "features": as_tensor("features", self.features),
            "grid": _positive_pair("grid", self.grid),
            "concepts": require_names("concepts", self.concepts),
            "source": dict(self.source),
            "size": None if self.size is None else _positive_pair("size", self.size),
            "classes": self.classes and Vocabulary.of(self.classes).classes,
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
        if self.scores.ndim == 3:
            return self.scores, self.features
        return self.scores[None], self.features[None]

    def refine(self, bank: PrototypeBank | None = None, **options: Any) -> Tensor:
        """`maviseg.refine`, averaging any timesteps and matching the bank's rows by name."""
        if isinstance(bank, PrototypeBank):
            bank.require_source(self.source)
        return refine(*self.stacks(), bank, time_dim=0, concepts=self.concepts, **options)

    def prepare(self, image: ImageLike, **options: Any) -> "PreparedImage":
        """As `Segmenter.prepare`, with no model: for these scores, or for clicks on these features.

        Args:
            image: the captured photograph, at any size.
            **options: `refine`'s.
        """
        from maviseg.pipeline.prepared import PreparedImage
        from maviseg.pipeline.query import StoredAnswers

        picture = read_image(image)
        answers = StoredAnswers(self, picture.size)
        return PreparedImage(picture, lambda: (answers, self.features), None, None, options)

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


def capture_bytes(capture: Capture) -> bytes:
    tensors = {"scores": capture.scores, "features": capture.features}
    fields = {name: getattr(capture, name) for name in _FIELDS}
    return files.tensor_bytes("capture", FORMAT_VERSION, tensors, **fields)
