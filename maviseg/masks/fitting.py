"""Reading a mask for its upright photograph."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from maviseg.core.objects import Objects
from maviseg.io import images
from maviseg.masks.mask import UNPAINTED, LabelMap, Mask, MaskError, Size, is_a_thing

Turn = Callable[[np.ndarray], np.ndarray]

# From the stored pixels to the upright ones, for the EXIF orientations that swap the sides.
_TURNS: dict[int, Turn] = {
    5: np.transpose,
    6: lambda labels: np.rot90(labels, -1),
    7: lambda labels: np.rot90(labels, 2).T,
    8: np.rot90,
}


def _turned(objects: Objects, turn: Turn) -> Objects:
    # Where each row and each column goes. Either order is its own inverse.
    rows, columns = (
        turn(np.broadcast_to(each, objects.shape))
        for each in np.indices(objects.shape, sparse=True)
    )
    found = []
    for each in objects.found:
        left, top, right, bottom = each.box
        left, top = rows[0, [top, bottom - 1]].min(), columns[[left, right - 1], 0].min()
        found.append(replace(each, left=int(left), top=int(top), pixels=turn(each.inside)))
    return replace(objects, shape=objects.shape[::-1], found=found)


def _is_blank(found: LabelMap) -> bool:
    label = int(found.labels.min())
    plain = label == UNPAINTED or (label >= 0 and not is_a_thing(found.names[label]))
    return plain and label == found.labels.max()


def read_upright(mask: Mask, path: Path | None, size: Size | None = None) -> LabelMap | Objects:
    """A photograph that is no file may give its size. Some tools draw on it as it is stored."""
    try:
        size = images.upright_size(path) if size is None and path else size
    except images.UnreadableImageError as error:
        raise MaskError(str(error)) from error
    found = mask.read(size)
    if size is None or found.shape == size[::-1]:
        return found
    if found.shape == size and path is not None:
        with Image.open(path) as stored:
            turn = _TURNS.get(images.orientation_of(stored))
        if turn and isinstance(found, Objects):
            return _turned(found, turn)
        if turn and isinstance(found, LabelMap):
            return LabelMap(turn(found.labels), found.names)
    if isinstance(found, LabelMap) and _is_blank(found):  # tools that resize a set pass it over
        return LabelMap(np.full(size[::-1], found.labels.flat[0]), found.names)
    raise MaskError(
        f"{mask.title} is {found.shape[1]}×{found.shape[0]}, but {path or 'its photograph'} is "
        f"{size[0]}×{size[1]}"
    )
