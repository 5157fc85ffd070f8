"""A photograph's objects, which readers give and exporters take. They may touch and overlap."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from maviseg.core.specks import opencv


@dataclass(frozen=True, eq=False)
class Object:
    """Its mask is held only over its box, so that its cost doesn't grow with the photograph."""

    name: str  # of its class
    left: int
    top: int
    inside: np.ndarray = field(repr=False)  # bool
    score: float | None = None
    crowd: bool = False  # many that were not told apart, as COCO has them

    @property
    def box(self) -> tuple[int, int, int, int]:
        """Left, top, right and bottom. The last two lie just outside."""
        height, width = self.inside.shape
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
        rows, columns = (np.flatnonzero(self.inside.any(axis)) for axis in (1, 0))
        if not len(rows):
            return None
        inside = self.inside[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        place = {"left": self.left + int(columns[0]), "top": self.top + int(rows[0])}
        return replace(self, inside=inside, **place)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Objects:
    shape: tuple[int, int]  # the photograph's height and width
    found: Sequence[Object]
    layered: bool = False  # where two overlap, the later lies on top; otherwise the smaller

    def bottom_up(self) -> Sequence[Object]:
        return self.found if self.layered else sorted(self.found, key=lambda each: -each.area)


def joined(parts: Sequence[Object]) -> Object:
    """One object, with the first part's class."""
    if len(parts) == 1:
        return parts[0]
    boxes = np.array([part.box for part in parts])
    (left, top), (right, bottom) = boxes[:, :2].min(0).tolist(), boxes[:, 2:].max(0).tolist()
    inside = np.zeros((bottom - top, right - left), bool)
    for part in parts:
        inside[replace(part, left=part.left - left, top=part.top - top).window] |= part.inside
    return Object(parts[0].name, left, top, inside)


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
        yield replace(whole, left=whole.left + left, top=whole.top + top, inside=inside)
