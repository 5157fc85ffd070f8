"""The read-out's cells, in plain torch: their colours, their contenders and their beliefs."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from maviseg.backends.edge_filter import CONTENDERS, EDGE_FILTER, LOWEST
from maviseg.backends.sampling import FRACTION_BITS, SHARE_BITS, ReadoutPlan, Sampling

_STRIP_ELEMENTS = 2**20

# Each target's two sources along one axis, with their bilinear shares.
Taps = tuple[tuple[Tensor, Tensor], tuple[Tensor, Tensor]]


class Cells(NamedTuple):
    colours: Tensor  # 3 × rows × columns
    contenders: Tensor  # slots × rows × columns, in the order of their labels
    beliefs: Tensor  # a plane for each class that contends anywhere, after one of zeros
    plane_of: Tensor  # each class's plane among those
    winners: Tensor


def strips(height: int, width: int) -> Iterator[slice]:
    rows = max(_STRIP_ELEMENTS // width, 1)
    return (slice(first, first + rows) for first in range(0, height, rows))


def taps(sources: Tensor, targets: tuple[int, int], sampling: Sampling) -> tuple[Taps, Taps]:
    """Down and across, from the last two axes of `sources`."""

    def along(count: int, length: int, start: int, step: int) -> Taps:
        place = start + step * torch.arange(length, device=sources.device)
        place.clamp_(0, (count - 1) << FRACTION_BITS)
        share = ((place >> FRACTION_BITS - SHARE_BITS) % 2**SHARE_BITS).float() / 2**SHARE_BITS
        before = place >> FRACTION_BITS
        return (before, 1 - share), ((before + 1).clamp_(max=count - 1), share)

    rows, columns = sources.shape[-2:]
    return along(rows, targets[0], *sampling[:2]), along(columns, targets[1], *sampling[2:])


def likeness(a: Tensor, b: Tensor, contrast: float) -> Tensor:
    red, green, blue = (a - b).square_()  # added in an order that is the same for BGR
    return (1 + (red + blue + green) / contrast**2).square_().reciprocal_()


def bounded(scores: Tensor) -> Tensor:
    return scores.nan_to_num_(LOWEST).clamp_(min=LOWEST)


def _colours(pixels: Tensor, cells: tuple[int, int]) -> Tensor:
    rows, columns = (
        (2 * torch.arange(size, device=pixels.device) + 1) * count // (2 * size)
        for size, count in zip(pixels.shape, cells, strict=False)
    )
    sums = pixels.new_zeros((cells[0], pixels.shape[1], 3), dtype=torch.float32)
    for strip in strips(*pixels.shape[:2]):
        sums.index_add_(0, rows[strip], pixels[strip].float())
    sums = sums.new_zeros((*cells, 3)).index_add_(1, columns, sums)
    return sums.permute(2, 0, 1) / (rows.bincount()[:, None] * columns.bincount())


def _contenders(planes: Tensor, down: Taps, across: Taps) -> Tensor:
    """Cells between the same four tokens have the same, so those are ranked once."""
    (y, row_of), (x, column_of) = (
        axis[0][0].unique(return_inverse=True) for axis in (down, across)
    )
    corners = [
        bounded(planes[:, rows[:, None], columns])
        for rows in (y, (y + 1).clamp_(max=planes.shape[1] - 1))
        for columns in (x, (x + 1).clamp_(max=planes.shape[2] - 1))
    ]
    priorities = (corners[0] + corners[1]) + (corners[2] + corners[3])
    for corner in corners:
        priorities.scatter_(0, corner.max(0, keepdim=True).indices, math.inf)
    chosen = []
    for _ in range(min(len(planes), CONTENDERS)):
        chosen.append(priorities.max(0, keepdim=True).indices)
        priorities.scatter_(0, chosen[-1], -math.inf)
    return torch.cat(chosen).sort(0).values[:, row_of[:, None], column_of]


def _mean_field(unary: Tensor, planes: Tensor, colours: Tensor) -> Tensor:
    """Neighbours' slots are matched by spreading them out: `planes` says where each one goes."""
    (rows, columns), reach = colours.shape[1:], 2 ** (EDGE_FILTER.distances - 1)
    ring = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
    offsets = [
        (reach + (y << n), reach + (x << n)) for n in range(EDGE_FILTER.distances) for y, x in ring
    ]

    def padded(values: Tensor) -> Tensor:
        return functional.pad(values[None], [reach] * 4, mode="replicate")[0]

    def neighbors(values: Tensor) -> Iterator[Tensor]:
        return (values[:, y : y + rows, x : x + columns] for y, x in offsets)

    around = neighbors(padded(colours))
    weights = torch.stack([likeness(each, colours, EDGE_FILTER.cell_contrast) for each in around])
    weights *= EDGE_FILTER.pull / weights.sum(0)
    places = padded(planes.float()).long()
    spread = unary.new_zeros((int(planes.max()) + 1, *places.shape[1:]))
    beliefs = unary.softmax(0)
    for _ in range(EDGE_FILTER.steps):
        logits = unary.clone()
        spread.scatter_(0, places, padded(beliefs))
        for weight, neighbor in zip(weights, neighbors(spread), strict=True):
            logits.addcmul_(neighbor.gather(0, planes), weight)
        beliefs = logits.softmax(0)
    return beliefs


def settle_cells(planes: Tensor, pixels: Tensor, plan: ReadoutPlan) -> Cells:
    down, across = taps(planes, plan.cells, plan.tokens_to_cells)
    colours, contenders = _colours(pixels, plan.cells), _contenders(planes, down, across)
    unary = torch.zeros_like(contenders, dtype=torch.float32)
    for (y, dy), (x, dx) in itertools.product(down, across):
        unary.addcmul_(bounded(planes[contenders, y[:, None], x]), dy[:, None] * dx)

    present = contenders.unique()
    plane_of = contenders.new_zeros(len(planes))
    plane_of[present] = 1 + torch.arange(len(present), device=planes.device)
    places = plane_of[contenders]
    beliefs = _mean_field(unary, places, colours)
    spread = beliefs.new_zeros((1 + len(present), *plan.cells)).scatter_(0, places, beliefs)
    winners = contenders.gather(0, beliefs.max(0, keepdim=True).indices)[0]
    return Cells(colours, contenders, spread, plane_of, winners)
