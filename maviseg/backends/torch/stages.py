"""The stages in plain PyTorch. No shape depends on data, and nothing is N×N."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from maviseg.backends import edge_filter, schedule
from maviseg.backends.faults import Faults
from maviseg.backends.interface import SCORE_LIMITS, Matrix
from maviseg.backends.sampling import ReadoutPlan
from maviseg.backends.torch import sparse
from maviseg.backends.torch.readout import Readout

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


def _each_image(stage: Callable[..., tuple[Tensor, ...]], *arrays: Tensor) -> Any:
    results = [stage(*image) for image in zip(*arrays, strict=True)]
    return tuple(map(torch.stack, zip(*results, strict=True)))


def scaled_prototypes(prototypes: Tensor, faults: Faults) -> tuple[Tensor, Tensor]:
    """Float32 rows within ±1, so that no scale of bank overflows, and the similarities' factor.

    The factor shows only where the normaliser finds no margin, as with one concept.
    """
    wide = prototypes.to(torch.promote_types(prototypes.dtype, torch.float32))
    peak = wide.abs().amax()
    faults.report("bank", ~peak.isfinite())
    return (wide / torch.where(peak > 0, peak, 1)).float().contiguous(), peak.clamp(1e-25, 1e25)


def knn(
    features: Tensor,
    prototypes: Tensor | None,
    neighbors: int,
    faults: Faults,
    rounded: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    rows, scale = (None, 1) if prototypes is None else scaled_prototypes(prototypes, faults)
    faults.report_non_finite("features", features)
    distances, indices, similarities = _each_image(lambda x: _search(x, rows, neighbors), features)
    return distances, indices, similarities.mul_(scale)


def _search(features: Tensor, prototypes: Tensor | None, neighbors: int) -> tuple[Tensor, ...]:
    unit = unit_rows(features)
    tokens = len(unit)
    distances = unit.new_empty((tokens, neighbors))
    indices = unit.new_empty((tokens, neighbors), dtype=torch.int64)
    with _without_autocast(unit.device):
        similarities = unit.new_empty((tokens, 0)) if prototypes is None else unit @ prototypes.T
        zero = ~unit.any(dim=1)
        centred = unit.sub_(unit.mean(0))
        half_norms = centred.square().sum(1) / 2
        for rows in _chunks(tokens if neighbors else 0, tokens):
            both = half_norms[rows, None] + half_norms
            block = torch.addmm(both, centred[rows], centred.T, alpha=-1).clamp_(max=2)
            block.masked_fill_(block <= both.mul_(_NOISE_FLOOR), 0)
            block.masked_fill_(zero[rows, None] | zero, 1)
            block.diagonal(rows.start).fill_(math.inf)
            distances[rows], indices[rows] = _smallest(block, neighbors)
    return distances, indices, similarities


def normalise(field: Tensor, used: Tensor, widest_offset: float = math.inf) -> Tensor:
    """g of an N×K field, fitted to the columns that `used` marks. The others come out as 0."""
    mean = torch.where(used, field, 0).sum() / (len(field) * used.sum().clamp(min=1))
    if field.shape[1] == 1:
        return torch.where(used, field - mean, 0)
    best, second = field.masked_fill(~used, -math.inf).topk(2).values.split(1, dim=1)
    margins = (best - second).nan_to_num(0, 0, 0).flatten()
    median = margins.sort().values[(len(field) - 1) // 2]
    margin = torch.where(median > 0, median, margins.mean())
    # How far from the mean any token's two leaders both lie.
    offset = torch.maximum(second.amax() - mean, mean - best.amin())
    origin = torch.where((margin > 0) & (offset > widest_offset * margin), best, mean)
    return torch.where(used, (field - origin) / torch.where(margin > 0, margin, 1), 0)


def columns_in_use(scores: Tensor, faults: Faults) -> Tensor:
    """Marks the columns of N×K scores that are not ruled out."""
    highs, lows = scores.amax(0), scores.amin(0)
    winners = torch.maximum(highs.amax().abs(), lows.amax().abs())
    masked = (highs <= SCORE_LIMITS.mask_value) & (highs < -SCORE_LIMITS.mask_ratio * winners)
    used = ~masked & (highs != -math.inf)
    faults.report("scores", ~winners.isfinite() | (used & ~lows.isfinite()))
    return used


def partly_masked(scores: Tensor) -> Tensor:
    """Whether N×K scores mask a column at some tokens only. See docs/reference/refine.md."""
    mask_value, mask_ratio = SCORE_LIMITS[:2]
    if scores.shape[1] == 1:
        return scores.new_zeros((), dtype=torch.bool)
    best, second = scores.topk(2).values.split(1, dim=1)
    contested = (second > mask_value) & (best > second)
    reach = torch.where(contested, best.maximum(-second), 0).amax()
    suspect = (scores <= mask_value) & (best > mask_value) & (scores.amax(0) > mask_value)
    nearest = torch.where(suspect, scores, -math.inf).amax()
    return (reach > 0) & (nearest > -math.inf) & (nearest < -mask_ratio * reach)


def fuse_scores(
    scores: Tensor, similarities: Tensor, prototypes: Tensor | None, weight: float, faults: Faults
) -> Tensor:
    def fuse(steps: Tensor, cosines: Tensor) -> tuple[Tensor]:
        mean = (steps.to(widest_float(steps.device)) / len(steps)).sum(0)
        used = columns_in_use(mean, faults)
        faults.report("mask", faults.checking and partly_masked(mean))
        field = normalise(mean, used, SCORE_LIMITS.widest_offset)
        if prototypes is not None:
            matched = used & (prototypes != 0).any(dim=1)
            visual = normalise(cosines.to(field.dtype), matched)
            shift = ((field - visual) * matched).sum(1, keepdim=True) / matched.sum().clamp(min=1)
            shift *= (matched != used).any()
            field = field + weight * torch.where(matched, visual + shift, field)
        faults.report("range", ~(field.abs().amax() <= SCORE_LIMITS.largest))
        # P has no negative entry, so a column that starts below the others everywhere stays there.
        lowest = field.masked_fill(~used, math.inf).amin(1, keepdim=True)
        return (torch.where(used, field, lowest - 1 - lowest.abs() / 1024).float().contiguous(),)

    return _each_image(fuse, scores, similarities)[0]


def build_graph(distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Matrix:
    def build(wide: Tensor, targets: Tensor) -> Matrix:
        bandwidths = wide[:, bandwidth_rank - 1].clamp(min=_SMALLEST_BANDWIDTH)
        weights = torch.exp(-wide.square() / (bandwidths[:, None] * bandwidths[targets]))
        return sparse.assemble(targets, weights)

    return _each_image(build, distances.to(widest_float(distances.device)), indices)


def diffuse(
    matrix: Matrix,
    field: Tensor,
    alpha: float,
    blend: float,
    iterations: int,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    def run(start: Tensor, *graph: Tensor) -> tuple[Tensor]:
        multiply, current = sparse.multiplier(*graph), start
        for spread, restart, _ in schedule.power_iteration(alpha, blend, iterations):
            current = multiply(current).mul_(spread).add_(start, alpha=restart)
        return (current,)

    faults.report_non_finite("field", field)
    return _each_image(run, field, *(part.expand(len(field), -1) for part in matrix))[0]


def upsample(
    scores: Tensor,
    pixels: Tensor | None,
    plan: ReadoutPlan,
    classes: Sequence[int] | None,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    planes = edge_filter.score_planes(scores, plan.logits, pixels is not None, faults)
    shape = (len(planes), len(classes), *plan.size) if classes else (len(planes), *plan.size)
    result = planes.new_empty(shape, dtype=torch.float32 if classes else torch.int32)
    with _without_autocast(planes.device):
        for image, out in enumerate(result):
            readout = Readout(planes[image], None if pixels is None else pixels[image], plan)
            if classes:
                readout.write_probabilities(classes, out)
            else:
                readout.write_labels(out)
    return result
