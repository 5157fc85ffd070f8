"""Boxes that a user draws, each round one object."""

import reprlib
from collections.abc import Mapping, Sequence

import numpy as np

from maviseg.common.names import clean_name
from maviseg.core.vocabulary import background_class, require_names
from maviseg.pipeline.clicks import plain

Box = tuple[float, float, float, float]  # left, top, right, bottom
Boxes = Mapping[str, Sequence[Box]]


def _text(name: str, box: Box) -> str:
    return f"the box {name}:{','.join(f'{each:g}' for each in box)}"


def _boxes(name: str, given: object) -> list[Box]:
    wanted = f"boxes for {name!r} must be a list of (left, top, right, bottom)"
    try:
        numbers = np.atleast_2d(np.array(plain(given), np.float64))
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, not {reprlib.repr(given)}") from None
    if numbers.shape[1:] != (4,) or not numbers.size or not np.isfinite(numbers).all():
        raise ValueError(f"{wanted}, not {reprlib.repr(given)}")
    for box in (boxes := [(a, b, c, d) for a, b, c, d in numbers.tolist()]):
        if min(box[2] - box[0], box[3] - box[1]) < 1:
            raise ValueError(
                f"{_text(name, box)} has no area: give its left, top, right and bottom, in pixels"
            )
    return boxes


def require_boxes(boxes: Boxes) -> Boxes:
    """A copy in plain numbers, under clean names."""
    if not isinstance(boxes, Mapping):
        raise ValueError(
            'boxes must give each class its own, as in {"dog": [(left, top, right, bottom)]}, not '
            + reprlib.repr(boxes)
        )
    if background_class(names := require_names("boxes", boxes)):
        raise ValueError("a box is for an object: click on the background instead")
    return {clean_name(name): _boxes(name, boxes[name]) for name in names}


def clipped(name: str, box: Box, size: tuple[int, int]) -> Box:
    """One that was drawn past the edge stops there."""
    left, top, right, bottom = np.clip(box, 0, size * 2).tolist()
    if min(right - left, bottom - top) < 1:
        raise ValueError(f"{_text(name, box)} is outside the {size[0]}×{size[1]} image")
    return left, top, right, bottom
