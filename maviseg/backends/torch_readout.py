"""`upsample_labels` in plain torch, a strip of rows at a time."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn import functional

from maviseg.backends.edge_filter import EdgeFilter

_STRIP_PIXELS = 2**20


def _strips(height: int, width: int) -> Iterator[slice]:
    rows = max(_STRIP_PIXELS // width, 1)
    return (slice(first, first + rows) for first in range(0, height, rows))


def _taps(sources: int, targets: int, device: torch.device) -> tuple[tuple[Tensor, Tensor], ...]:
    """Bilinear interpolation along one axis: each target's two sources, with their weights."""
    place = ((2 * torch.arange(targets, device=device) + 1) * sources - targets).clamp_(min=0)
    before, share = place // (2 * targets), (place % (2 * targets)).float() / (2 * targets)
    return (before, 1 - share), ((before + 1).clamp_(max=sources - 1), share)


def _likeness(a: Tensor, b: Tensor, contrast: float) -> Tensor:
    return (1 + (a - b).square_().sum(0) / contrast**2).square_().reciprocal_()


def _cell_colours(pixels: Tensor, cells: tuple[int, int]) -> Tensor:
    rows, columns = (
        (2 * torch.arange(size, device=pixels.device) + 1) * count // (2 * size)
        for size, count in zip(pixels.shape, cells, strict=False)
    )
    sums = pixels.new_zeros((cells[0], pixels.shape[1], 3), dtype=torch.float32)
    for strip in _strips(*pixels.shape[:2]):
        sums.index_add_(0, rows[strip], pixels[strip].float())
    sums = sums.new_zeros((*cells, 3)).index_add_(1, columns, sums)
    return sums.permute(2, 0, 1) / (rows.bincount()[:, None] * columns.bincount())


def _mean_field(scores: Tensor, colours: Tensor, settings: EdgeFilter) -> Tensor:
    (rows, columns), reach = colours.shape[1:], 2 ** (settings.distances - 1)
    ring = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
    offsets = [
        (reach + (y << n), reach + (x << n)) for n in range(settings.distances) for y, x in ring
    ]

    def neighbors(planes: Tensor) -> list[Tensor]:
        padded = functional.pad(planes[None], [reach] * 4, mode="replicate")[0]
        return [padded[:, y : y + rows, x : x + columns] for y, x in offsets]

    weights = torch.stack(
        [_likeness(c, colours, settings.cell_contrast) for c in neighbors(colours)]
    )
    weights *= settings.pull / weights.sum(0)
    unary = functional.interpolate(scores[None], (rows, columns), mode="bilinear")[0]
    beliefs = unary.softmax(0)
    for _ in range(settings.steps):
        logits = unary.clone()
        for weight, neighbor in zip(weights, neighbors(beliefs), strict=True):
            logits.addcmul_(neighbor, weight)
        beliefs = logits.softmax(0)
    return beliefs


def along_edges(
    planes: Tensor, wins: Tensor, pixels: Tensor, cells: tuple[int, int], settings: EdgeFilter
) -> Tensor:
    (height, width), classes = pixels.shape[:2], wins.nonzero()[:, 0]
    colours = _cell_colours(pixels, cells)
    beliefs = _mean_field(planes[classes], colours, settings).flatten(1)
    winners, colours = beliefs.max(0).indices, colours.flatten(1)
    down, across = _taps(cells[0], height, pixels.device), _taps(cells[1], width, pixels.device)
    labels = pixels.new_empty((height, width), dtype=torch.int32)
    for strip in _strips(height, width):
        corners = [
            (y[strip, None] * cells[1] + x, dy[strip, None] * dx)
            for y, dy in down
            for x, dx in across
        ]
        candidates = torch.stack([winners[cell] for cell, _ in corners])
        own, totals = (
            pixels[strip].permute(2, 0, 1).float(),
            torch.zeros_like(candidates, dtype=torch.float32),
        )
        for cell, share in corners:
            weight = share * _likeness(colours[:, cell], own, settings.pixel_contrast)
            totals.addcmul_(beliefs[candidates, cell], weight)
        labels[strip] = classes[
            candidates.masked_fill(totals < totals.amax(0), len(classes) - 1).amin(0)
        ]
    return labels


def bilinear(planes: Tensor, height: int, width: int) -> Tensor:
    (above, upper), (below, lower) = _taps(planes.shape[1], height, planes.device)
    (left, leftward), (right, rightward) = _taps(planes.shape[2], width, planes.device)
    labels = planes.new_zeros((height, width), dtype=torch.int32)
    for strip in _strips(height, width):
        rows = (
            planes[:, above[strip]] * upper[strip, None]
            + planes[:, below[strip]] * lower[strip, None]
        )
        # Between two tokens a score stays within theirs, which rules most classes out.
        following = torch.cat([rows[..., 1:], rows[..., -1:]], dim=2)
        contending = rows.maximum(following) >= rows.minimum(following).amax(0)
        best = torch.full_like(labels[strip], -torch.inf, dtype=torch.float32)
        for label in contending.flatten(1).any(1).nonzero()[:, 0].tolist():
            values = rows[label][:, left] * leftward + rows[label][:, right] * rightward
            labels[strip].masked_fill_(values > best, label)
            best = best.maximum(values)
    return labels
