"""From candidates' small grids of logits to their pixels in the photograph."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from maviseg.core.objects import Object
from maviseg.core.specks import opencv
from maviseg.core.upsampling import upsample_labels
from maviseg.io.images import Photograph
from maviseg.objects.candidates import Candidate

_SPECK = 0.02  # of the object's area
_FAINT = 3.0  # a small hole whose logits never go past this is a speckle, and no gap
_MARGIN = 2  # of the grid's pixels


def _small_pieces(inside: np.ndarray, least: float, strong: np.ndarray) -> np.ndarray:
    """Those under `least`, but for any that hold a `strong` pixel."""
    _, numbers, statistics, _ = opencv().connectedComponentsWithStats(inside.view(np.uint8))
    small = statistics[:, 4] < least
    small[0] = small[numbers[strong]] = False
    return small[numbers]


def _cleaned(logits: Tensor, clicked: np.ndarray) -> Tensor:
    values = logits.numpy()
    least = _SPECK * (values > 0).sum()
    islands = _small_pieces(values > 0, least, clicked | (values > 2 * _FAINT))
    holes = _small_pieces(values <= 0, least, clicked | (values < -_FAINT))
    return torch.from_numpy(np.where(islands, -_FAINT, np.where(holes, _FAINT, values))).float()


def _enlarged(logits: Tensor, photograph: Photograph) -> Object | None:
    """Its outline follows the photograph's edges. Only its own box is worked on."""
    side, cells, pixels, fractions = len(logits), [], [], []
    for axis, length in ((1, photograph.image.height), (0, photograph.image.width)):
        if not len(used := (logits > 0).any(axis).nonzero()):
            return None
        first, last = max(int(used[0]) - _MARGIN, 0), min(int(used[-1]) + 1 + _MARGIN, side)
        start, stop = math.ceil(first * length / side), math.floor(last * length / side)
        if start >= stop:
            return None
        cells.append(slice(first, last))
        pixels.append(slice(start, stop))
        fractions.append([(p * side / length - first) / (last - first) for p in (start, stop)])
    (top, bottom), (left, right) = fractions
    planes, guide = logits[None, cells[0], cells[1]], photograph.pixels[pixels[0], pixels[1]]
    inside = upsample_labels(planes, guide, logits=True, box=(left, top, right, bottom))
    return Object("", pixels[1].start, pixels[0].start, np.asarray(inside) > 0).trimmed()


def painted(
    found: Sequence[Candidate],
    classes: Sequence[str],
    photograph: Photograph,
    clicks: Sequence[tuple[int, int, int]],
) -> list[Object]:
    """Without speckles, but for pieces that hold one of the clicks, given as (label, x, y)."""
    objects = []
    for label, logits, score in found:
        clicked = np.zeros(logits.shape, bool)
        for _, x, y in clicks:
            clicked[y, x] = True
        if thing := _enlarged(_cleaned(logits, clicked), photograph):
            thing = replace(thing, name=classes[label], score=round(score, 4))
            objects.append(thing.packed(photograph.image.size[::-1]))
    return objects
