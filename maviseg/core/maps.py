"""`refine` for scores and features as models give them: channels first, on grids of their own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from maviseg.backends import threads
from maviseg.backends.faults import Faults
from maviseg.backends.interface import SCORE_LIMITS
from maviseg.backends.registration import register
from maviseg.backends.torch.stages import partly_masked
from maviseg.common import checks, outputs
from maviseg.common.arrays import Array, as_tensor, like, require_array
from maviseg.core import axes
from maviseg.core.graph import Graph, arrays_of
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.refinement import refine
from maviseg.io import images

_SAY_THE_GRID = "pass the features' rows and columns as grid=(h, w)"


def _resample_planes(scores: Tensor, rows: int, columns: int, _: str, faults: Faults) -> Tensor:
    planes = scores.to(_wide(scores)).reshape(-1, *scores.shape[-3:])
    # Afterwards a mask would be blended into its surroundings, and look like any low score.
    if faults.checking and planes.amin() <= SCORE_LIMITS.mask_value:
        for image in planes:
            faults.report("mask", partly_masked(image.flatten(1).T))
    # A plane that is ruled out would meet a weight of 0, or overflow, and turn to NaN.
    highest = planes.amax((-2, -1), keepdim=True)
    masked = highest <= torch.finfo(planes.dtype).min / 2
    shrinking = rows < scores.shape[-2] or columns < scores.shape[-1]
    resampled = functional.interpolate(
        planes, (rows, columns), mode="bilinear", antialias=shrinking
    )
    resampled = torch.where(masked, highest, resampled).contiguous()
    return resampled.view(*scores.shape[:-2], rows, columns)


def _wide(scores: Tensor) -> torch.dtype:
    return torch.promote_types(scores.dtype, torch.float32)


_resample = register(
    "_resample(Tensor scores, SymInt rows, SymInt columns, str backend, bool check_finite)"
    " -> Tensor",
    _resample_planes,
    lambda s, rows, columns, *_: s.new_empty((*s.shape[:-2], rows, columns), dtype=_wide(s)),
)


def _grid_of_features(shape: Sequence[int], features: object) -> tuple[int, int]:
    given = require_array("features", features).shape
    if len(given) != len(shape) or given[:-3] != shape[:-3]:
        raise ValueError(
            f"scores {tuple(shape)} and features {tuple(given)} must be "
            "(..., K, H, W) and (..., d, h, w), with the same leading axes"
        )
    checks.require_size("features", given[-2] * given[-1], given[-3], "channels")
    return given[-2], given[-1]


def _grid_of_graph(shape: Sequence[int], graph: Graph) -> tuple[int, int]:
    if shape[-2] * shape[-1] == graph.tokens:
        return shape[-2], shape[-1]
    if shape[-3] * shape[-2] == graph.tokens:
        raise axes.channels_last_error("scores", shape, _SAY_THE_GRID)
    raise ValueError(
        f"scores is on a grid of {shape[-2]}×{shape[-1]}, and a Graph knows only that it has "
        f"{graph.tokens} tokens; {_SAY_THE_GRID}"
    )


def _require_channels_first(scores: Sequence[int], features: Sequence[int]) -> None:
    both_last = axes.begin_with_one_grid(scores, features)
    if both_last or axes.has_channels_last(scores, features[-2:]):
        raise axes.channels_last_error("scores", scores, _SAY_THE_GRID)
    # The scores may be on any grid, so its mere proportions say nothing of the features'.
    square_or_same = features[-3] == features[-2] or features[-3:-1] == scores[-2:]
    if square_or_same and axes.has_channels_last(features, scores[-2:]):
        raise axes.channels_last_error("features", features, _SAY_THE_GRID)


def _checked_grid(scores: object, features: Any, asked: Sequence[int] | None) -> tuple[int, int]:
    """From the shapes alone, before anything is copied or resampled."""
    shape = require_array("scores", scores).shape
    if len(shape) < 3:
        raise ValueError(f"scores must be (..., K, H, W), not {tuple(shape)}")
    given = None if asked is None else checks.require_pair("grid", asked)
    if isinstance(features, Graph):
        grid = _grid_of_graph(shape, features) if given is None else given
        if grid[0] * grid[1] != features.tokens:
            raise ValueError(f"grid is {grid}, which doesn't fit {features!r}")
    else:
        grid = _grid_of_features(shape, features)
        if given is None:
            _require_channels_first(shape, features.shape)
        elif given != grid:
            raise ValueError(f"grid is {given}, but the features' is {grid}")
    checks.require_size("scores", grid[0] * grid[1], shape[-3], "concepts")
    checks.require_size("scores", shape[-2] * shape[-1], shape[-3], "concepts", images.MAX_PIXELS)
    return grid


def _output(
    out: object,
    scores: Tensor,
    features: Tensor | Graph,
    bank: object,
    time_dim: int | None,
    grid: tuple[int, int],
) -> Tensor:
    batch = checks.with_time_axis(scores[..., 0], time_dim).shape[:-3]
    rows = as_tensor("bank", bank) if isinstance(bank, (Tensor, np.ndarray)) else None
    others = arrays_of(features) if isinstance(features, Graph) else {"features": features}
    inputs = {"scores": scores, "bank": rows, **others}
    return outputs.for_scores(out, (*batch, scores.shape[-3], *grid), scores.device, inputs)


def refine_maps(
    scores: Array,
    features: Tensor | np.ndarray | Graph,
    bank: PrototypeBank | Tensor | np.ndarray | None = None,
    *,
    time_dim: int | None = None,
    grid: Sequence[int] | None = None,
    out: Array | None = None,
    **options: Any,
) -> Array:
    """Refine (..., K, H, W) scores over (..., d, h, w) features, giving (..., K, h, w) float32.

    The scores are first resampled bilinearly to the features' grid, with antialiasing where that is
    smaller. A `Graph` needs that `grid`, as (h, w), unless it is the scores' own. `time_dim` is one
    of the leading axes, and the other arguments are those of `refine`.
    """
    grid, s = _checked_grid(scores, features, grid), as_tensor("scores", scores)
    x = features if isinstance(features, Graph) else as_tensor("features", features)
    if isinstance(time_dim, (int, np.integer)) and time_dim < 0:
        if time_dim > -4:
            raise ValueError(
                f"time_dim must be one of the axes before the last three, not {time_dim}"
            )
        time_dim = int(time_dim) + 1
    target = None if out is None else _output(out, s, x, bank, time_dim, grid)
    backend = options.get("backend", "auto")
    with threads.limit_torch(backend):
        if s.shape[-2:] != grid:
            s = _resample(s, *grid, backend, options.get("check_finite", True))
        tokens = x if isinstance(x, Graph) else x.flatten(-2).mT
        refined = refine(s.flatten(-2).mT, tokens, bank, time_dim=time_dim, **options)
        maps = refined.mT.unflatten(-1, grid)
        if out is None or target is None:
            return like(scores, maps)
        target.copy_(maps)  # the kernels keep a token's scores together
    return out
