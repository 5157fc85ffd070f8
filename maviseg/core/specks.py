"""Removing the small connected pieces of a mask."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from maviseg.common import extras
from maviseg.common.defaults import MIN_AREA


class _Region(NamedTuple):
    top: int
    left: int
    inside: np.ndarray  # bool, over its bounding box

    @property
    def box(self) -> tuple[slice, slice]:
        height, width = self.inside.shape
        return slice(self.top, self.top + height), slice(self.left, self.left + width)


def opencv() -> Any:
    extras.require("export", "cv2")
    import cv2

    return cv2


def _whole(labels: np.ndarray, label: int) -> _Region:
    inside = np.ascontiguousarray(labels == label)
    left, top, width, height = opencv().boundingRect(inside.view(np.uint8))
    return _Region(top, left, inside[top : top + height, left : left + width].copy())


def _components(whole: _Region) -> tuple[np.ndarray, np.ndarray]:
    """In its box: each pixel's piece, from 1; and each one's left, top, width, height and area."""
    found = opencv().connectedComponentsWithStats(whole.inside.view(np.uint8), connectivity=8)
    return found[1], found[2][1:]


def labels_in(labels: np.ndarray) -> list[int]:
    """In order. Only the starts of runs are sorted, of which a mask has few."""
    flat = labels.ravel()
    return np.union1d(flat[:1], flat[1:][flat[1:] != flat[:-1]]).tolist()


def require_min_area(min_area: float) -> float:
    number = isinstance(min_area, Real) and not isinstance(min_area, bool)
    if not (number and (0 <= min_area < 1 or (min_area > 0 and min_area % 1 == 0))):
        raise ValueError(
            f"min_area must be a whole number of pixels, or a share below 1, not {min_area!r}"
        )
    return min_area


def _numbered_pieces(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each pixel's piece, whatever its label; and each piece's label and area."""
    pieces, owners, areas = np.empty(labels.shape, np.int32), list[int](), []
    for label in labels_in(labels):
        numbers, statistics = _components(whole := _whole(labels, label))
        np.add(numbers, len(owners) - 1, out=pieces[whole.box], where=whole.inside)
        owners += [label] * len(statistics)
        areas.append(statistics[:, 4])
    return pieces, np.array(owners, labels.dtype), np.concatenate(areas)


def _borders(pieces: np.ndarray) -> np.ndarray:
    """2×E: the pieces on both sides of every pixel's edge that lies between two, each way round."""
    pairs = []
    for first, second in (pieces[1:], pieces[:-1]), (pieces[:, 1:], pieces[:, :-1]):
        differ = first != second
        pairs.append(np.stack([first[differ], second[differ]]))
    found = np.concatenate(pairs, axis=1).astype(np.int64)
    return np.concatenate([found, found[::-1]], axis=1)


def remove_specks(
    labels: np.ndarray, min_area: float = MIN_AREA, *, keep: Sequence[tuple[int, int]] = ()
) -> np.ndarray:
    """A copy of H×W labels without small islands and holes.

    Each connected piece under `min_area` takes the label that it has the longest border with.

    Args:
        min_area: in pixels, or if it is below 1 as a share of the picture. 0 removes nothing.
        keep: (x, y) pixels whose pieces stay, however small.
    """
    return without_specks(labels, min_area, keep)[0]


def without_specks(
    labels: np.ndarray, min_area: float, keep: Sequence[tuple[int, int]] = ()
) -> tuple[np.ndarray, int]:
    """`remove_specks`, and how many there were."""
    labels = np.asarray(labels)
    if labels.ndim != 2 or not labels.size or labels.dtype.kind not in "biu":
        raise ValueError(f"labels must be H×W integers, not {labels.shape} {labels.dtype}")
    for x, y in keep:
        whole = isinstance(x, Integral) and isinstance(y, Integral)
        if not (whole and 0 <= x < labels.shape[1] and 0 <= y < labels.shape[0]):
            raise ValueError(f"keep must hold pixels of the picture, not {(x, y)}")
    least = math.ceil(min_area * labels.size) if require_min_area(min_area) < 1 else min_area
    if least <= 1:
        return labels.copy(), 0
    pieces, owners, areas = _numbered_pieces(labels)
    settled = areas >= least
    settled[[areas.argmax(), *(pieces[y, x] for x, y in keep)]] = True
    if not (count := int(np.count_nonzero(~settled))):
        return labels.copy(), 0
    values, owners = np.unique(owners, return_inverse=True)
    speck, neighbour = _borders(pieces)
    while not settled.all():  # a speck among specks waits for those around it
        waiting = ~settled[speck]
        speck, neighbour = speck[waiting], neighbour[waiting]
        votes = (speck * len(values) + owners[neighbour])[settled[neighbour]]
        pairs, lengths = np.unique(votes, return_counts=True)
        pairs = pairs[np.argsort(-lengths, kind="stable")]
        joining, longest = np.unique(pairs // len(values), return_index=True)
        owners[joining], settled[joining] = pairs[longest] % len(values), True
    return values[owners][pieces], count
