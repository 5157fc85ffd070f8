"""A photograph's objects, which readers give and exporters take. They may touch and overlap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from maviseg.core.specks import opencv


class Runs(NamedTuple):
    """Pixels in row order, as the lengths of runs that are outside and inside by turns."""

    shape: tuple[int, int]
    lengths: np.ndarray

    @classmethod
    def of(cls, inside: np.ndarray) -> "Runs":
        changes = np.flatnonzero(np.diff(inside.ravel(), prepend=False))
        height, width = inside.shape
        return cls((height, width), np.diff(changes, prepend=0, append=inside.size))

    def decoded(self) -> np.ndarray:
        return (np.arange(len(self.lengths)) % 2 == 1).repeat(self.lengths).reshape(self.shape)


@dataclass(frozen=True, eq=False)
class Object:
    """Its mask is held only over its box, so that its cost doesn't grow with the photograph."""

    name: str  # of its class
    left: int
    top: int
    pixels: np.ndarray | Runs = field(repr=False)  # bool
    score: float | None = None
    crowd: bool = False  # many that were not told apart, as COCO has them
    frame: tuple[int, int] | None = field(default=None, repr=False)  # the photograph's shape

    def packed(self, frame: tuple[int, int]) -> "Object":
        """For keeping many large ones: its cost is then that of its outline."""
        return replace(self, pixels=Runs.of(self.inside), frame=frame)

    @property
    def inside(self) -> np.ndarray:
        return self.pixels.decoded() if isinstance(self.pixels, Runs) else self.pixels

    @property
    def mask(self) -> np.ndarray:
        """At the photograph's size. It is made anew each time."""
        assert self.frame is not None
        mask = np.zeros(self.frame, bool)
        mask[self.window] = self.inside
        return mask

    @property
    def box(self) -> tuple[int, int, int, int]:
        """Left, top, right and bottom. The last two lie just outside."""
        height, width = self.pixels.shape
        return self.left, self.top, self.left + width, self.top + height

    @property
    def window(self) -> tuple[slice, slice]:
        left, top, right, bottom = self.box
        return slice(top, bottom), slice(left, right)

    @property
    def area(self) -> int:
        return int(np.count_nonzero(self.inside))

    def trimmed(self) -> "Object | None":
        """With the tightest box. None if it has no pixel."""
        inside = self.inside
        rows, columns = (np.flatnonzero(inside.any(axis)) for axis in (1, 0))
        if not len(rows):
            return None
        inside = inside[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        place = {"left": self.left + int(columns[0]), "top": self.top + int(rows[0])}
        return replace(self, pixels=inside, **place)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Objects:
    shape: tuple[int, int]  # the photograph's height and width
    found: Sequence[Object]
    layered: bool = False  # where two overlap, the later lies on top; otherwise the smaller
    classes: tuple[str, ...] = ()  # of a result's labels

    def bottom_up(self) -> Sequence[Object]:
        return self.found if self.layered else sorted(self.found, key=lambda each: -each.area)

    def __len__(self) -> int:
        return len(self.found)

    def __iter__(self) -> Iterator[Object]:
        return iter(self.found)

    def __getitem__(self, index: int) -> Object:
        return self.found[index]

    def to_supervision(self) -> Any:
        """As supervision's `Detections`, which hold every mask at the photograph's size."""
        import supervision

        if not self.found:
            return supervision.Detections.empty()
        return supervision.Detections(
            xyxy=np.array([each.box for each in self], np.float32),
            mask=np.stack([each.mask for each in self]),
            confidence=np.array([each.score for each in self], np.float32),
            class_id=np.array([self.classes.index(each.name) for each in self]),
            data={"class_name": np.array([each.name for each in self])},
        )


def joined(parts: Sequence[Object]) -> Object:
    """One object, with the first part's class and score."""
    if len(parts) == 1:
        return parts[0]
    boxes = np.array([part.box for part in parts])
    (left, top), (right, bottom) = boxes[:, :2].min(0).tolist(), boxes[:, 2:].max(0).tolist()
    inside = np.zeros((bottom - top, right - left), bool)
    for part in parts:
        inside[replace(part, left=part.left - left, top=part.top - top).window] |= part.inside
    return Object(parts[0].name, left, top, inside, parts[0].score)


def regions_of(numbers: np.ndarray) -> Iterator[tuple[int, Object]]:
    """All the pixels of each number, as a nameless object. The boxes come from one pass."""
    flat, width = numbers.ravel(), numbers.shape[1]
    starting = np.append(True, flat[1:] != flat[:-1])
    starting[::width] = True
    starts = np.flatnonzero(starting)
    order = np.argsort(flat[starts], kind="stable")
    rows, lefts = np.divmod(starts[order], width)
    rights = lefts + np.diff(starts, append=len(flat))[order]
    values, firsts = np.unique(flat[starts[order]], return_index=True)
    lows = (np.minimum.reduceat(each, firsts).tolist() for each in (lefts, rows))
    highs = (np.maximum.reduceat(each, firsts).tolist() for each in (rights, rows + 1))
    for value, left, top, right, bottom in zip(values.tolist(), *lows, *highs, strict=True):
        yield value, Object("", left, top, numbers[top:bottom, left:right] == value)


def pieces_of(whole: Object) -> Iterator[Object]:
    """Pixels that touch at a side or a corner are one piece."""
    pixels = np.ascontiguousarray(whole.inside).view(np.uint8)
    _, numbers, statistics, _ = opencv().connectedComponentsWithStats(pixels, connectivity=8)
    for number, (left, top, width, height, _) in enumerate(statistics[1:].tolist(), 1):
        inside = numbers[top : top + height, left : left + width] == number
        yield replace(whole, left=whole.left + left, top=whole.top + top, pixels=inside)
