"""`refine` for scores and features as models give them: channels first, on grids of their own."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from maviseg.backends import checks, threads
from maviseg.backends.arrays import Array, as_tensor, like
from maviseg.prototypes import PrototypeBank
from maviseg.refinement import refine


def _resample(scores: Tensor, grid: tuple[int, ...]) -> Tensor:
    planes = scores.to(torch.promote_types(scores.dtype, torch.float32)).flatten(0, -3)[None]
    # A plane that is ruled out would meet a weight of 0, or overflow, and turn to NaN.
    highest = planes.amax((-2, -1), keepdim=True)
    masked = highest <= torch.finfo(planes.dtype).min / 2
    shrinking = grid[0] < scores.shape[-2] or grid[1] < scores.shape[-1]
    resampled = functional.interpolate(planes, grid, mode="bilinear", antialias=shrinking)
    return torch.where(masked, highest, resampled).reshape(*scores.shape[:-2], *grid)


def refine_maps(
    scores: Array,
    features: Tensor | np.ndarray,
    bank: PrototypeBank | Tensor | np.ndarray | None = None,
    *,
    time_dim: int | None = None,
    **options: Any,
) -> Array:
    """Refine (..., K, H, W) scores over (..., d, h, w) features, giving (..., K, h, w) float32.

    The scores are first resampled bilinearly to the features' grid, with antialiasing where that is
    smaller. `time_dim` is one of the leading axes, and the other arguments are those of `refine`.
    """
    if isinstance(features, np.ndarray) and features.ndim >= 3:  # which as_tensor may copy
        channels, height, width = features.shape[-3:]
        checks.require_size("features", height * width, channels, "channels")
    s, x = as_tensor("scores", scores), as_tensor("features", features)
    if s.ndim < 3 or x.ndim != s.ndim or s.shape[:-3] != x.shape[:-3]:
        raise ValueError(
            f"scores {tuple(s.shape)} and features {tuple(x.shape)} must be (..., K, H, W) and "
            "(..., d, h, w), with the same leading axes"
        )
    if isinstance(time_dim, int | np.integer) and time_dim < 0:
        if time_dim > -4:
            raise ValueError(
                f"time_dim must be one of the axes before the last three, not {time_dim}"
            )
        time_dim = int(time_dim) + 1
    grid = tuple(x.shape[-2:])
    with threads.limit_torch(options.get("backend", "auto")):
        s = s if s.shape[-2:] == grid else _resample(s, grid)
        rows = s.flatten(-2).mT, x.flatten(-2).mT
        return like(
            scores, refine(*rows, bank, time_dim=time_dim, **options).mT.unflatten(-1, grid)
        )
