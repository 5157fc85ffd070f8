"""backend="torch": plain PyTorch for any device. No shape depends on data, and nothing is N×N."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from maviseg.backends import checks, schedule, torch_sparse
from maviseg.backends.interface import Matrix

_CHUNK_ELEMENTS = 2**22
_SMALLEST_BANDWIDTH = 1e-6
# Below this share of the squared norms a distance is the product's rounding noise, and is taken
# as 0 so that duplicates tie.
_NOISE_FLOOR = 2.0**-20


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float64 if device.type in ("cpu", "cuda") else torch.float32


def _chunks(rows: int, width: int) -> Iterator[slice]:
    size = max(_CHUNK_ELEMENTS // width, 1)
    return (slice(first, min(first + size, rows)) for first in range(0, rows, size))


def _without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def unit_rows(features: Tensor) -> Tensor:
    """The T×N×d stack's mean as float32 unit rows. Zero and non-finite rows come out as zero."""
    steps, tokens, channels = features.shape
    dtype = torch.promote_types(features.dtype, torch.float32)
    unit = features.new_empty((tokens, channels), dtype=torch.float32)
    for rows in _chunks(tokens, steps * channels):
        mean = (features[:, rows].to(dtype) / steps).sum(0)
        mean /= mean.abs().amax(dim=1, keepdim=True)
        unit[rows] = (mean / mean.norm(dim=1, keepdim=True)).nan_to_num_(0, 0, 0)
    return unit


def _smallest(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Sorted top-k with ties to the lower index, which `topk` alone doesn't promise."""
    edge = values.topk(count, largest=False).values[:, -1:]
    position = torch.arange(values.shape[1], device=values.device, dtype=torch.float32)
    # Everything under the edge comes first, then the ties, each in the order of position.
    priority = torch.where(values < edge, position - values.shape[1], position)
    chosen = priority.masked_fill_(values > edge, math.inf).topk(count, largest=False).indices
    smallest, order = values.gather(1, chosen).sort(stable=True)
    return smallest, chosen.gather(1, order)


def knn(
    features: Tensor, prototypes: Tensor | None, neighbors: int, check_finite: bool
) -> tuple[Tensor, Tensor, Tensor]:
    if check_finite:
        checks.require_finite("features", features)
    unit = unit_rows(features)
    tokens = len(unit)
    distances = unit.new_empty((tokens, neighbors))
    indices = unit.new_empty((tokens, neighbors), dtype=torch.int64)
    with _without_autocast(unit.device):
        similarities = unit.new_empty((tokens, 0)) if prototypes is None else unit @ prototypes.T
        dead = ~unit.any(dim=1)
        centred = unit.sub_(unit.mean(0))
        half_norms = centred.square().sum(1) / 2
        for rows in _chunks(tokens if neighbors else 0, tokens):
            both = half_norms[rows, None] + half_norms
            block = torch.addmm(both, centred[rows], centred.T, alpha=-1).clamp_(max=2)
            block.masked_fill_(block <= both.mul_(_NOISE_FLOOR), 0)
            block.masked_fill_(dead[rows, None] | dead, 1)
            block.diagonal(rows.start).fill_(math.inf)
            distances[rows], indices[rows] = _smallest(block, neighbors)
    return distances, indices, similarities


def normalise(field: Tensor, used: Tensor | None = None) -> Tensor:
    """g, fitted to the columns that `used` marks, or to all."""
    if used is None:
        mean, candidates = field.mean(), field
    else:
        mean = (field * used).sum() / (len(field) * used.sum().clamp(min=1))
        candidates = field.masked_fill(~used, -math.inf)
    if field.shape[1] == 1:
        return field - mean
    best = candidates.topk(2).values
    margins = (best[:, 0] - best[:, 1]).nan_to_num(0, 0, 0)
    median, average = margins.sort().values[(len(field) - 1) // 2], margins.mean()
    return (field - mean) / torch.where(median > 0, median, torch.where(average > 0, average, 1))


def fuse_scores(
    scores: Tensor, similarities: Tensor, matched: Tensor | None, weight: float
) -> Tensor:
    field = normalise(scores.to(widest_float(scores.device)).mean(0))
    if matched is not None:
        visual = normalise(similarities.to(field.dtype), matched)
        shift = ((field - visual) * matched).sum(1, keepdim=True) / matched.sum().clamp(min=1)
        field = field + weight * torch.where(matched, visual + shift * ~matched.all(), field)
    return field.float().contiguous()


def build_graph(distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Matrix:
    wide = distances.to(widest_float(distances.device))
    bandwidths = wide[:, bandwidth_rank - 1].clamp(min=_SMALLEST_BANDWIDTH)
    weights = torch.exp(-wide.square() / (bandwidths[:, None] * bandwidths[indices]))
    return torch_sparse.assemble(indices, weights)


def diffuse(matrix: Matrix, field: Tensor, alpha: float, blend: float, iterations: int) -> Tensor:
    multiply, current = torch_sparse.multiplier(*matrix), field
    for spread, restart, _ in schedule.power_iteration(alpha, blend, iterations):
        current = multiply(current).mul_(spread).add_(field, alpha=restart)
    return current
