"""`refine` for scores and features as models give them: channels first, on grids of their own."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from maviseg.backends import operators, threads
from maviseg.backends.faults import Faults
from maviseg.backends.interface import SCORE_LIMITS
from maviseg.backends.torch.stages import partly_masked
from maviseg.common import checks
from maviseg.common.arrays import Array, as_tensor, like, require_array
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.refinement import refine
from maviseg.io import images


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


_resample = operators.register(
    "_resample(Tensor scores, SymInt rows, SymInt columns, str backend, bool check_finite)"
    " -> Tensor",
    _resample_planes,
    lambda s, rows, columns, *_: s.new_empty((*s.shape[:-2], rows, columns), dtype=_wide(s)),
)


def _require_sizes(scores: object, features: object) -> None:
    """From the shapes alone, before anything is copied or resampled."""
    scores, features = require_array("scores", scores), require_array("features", features)
    if scores.ndim < 3 or features.ndim != scores.ndim or scores.shape[:-3] != features.shape[:-3]:
        raise ValueError(
            f"scores {tuple(scores.shape)} and features {tuple(features.shape)} must be "
            "(..., K, H, W) and (..., d, h, w), with the same leading axes"
        )
    (concepts, height, width), (channels, rows, columns) = scores.shape[-3:], features.shape[-3:]
    checks.require_size("features", rows * columns, channels, "channels")
    checks.require_size("scores", rows * columns, concepts, "concepts")
    checks.require_size("scores", height * width, concepts, "concepts", images.MAX_PIXELS)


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
    _require_sizes(scores, features)
    s, x = as_tensor("scores", scores), as_tensor("features", features)
    if isinstance(time_dim, (int, np.integer)) and time_dim < 0:
        if time_dim > -4:
            raise ValueError(
                f"time_dim must be one of the axes before the last three, not {time_dim}"
            )
        time_dim = int(time_dim) + 1
    grid, backend = tuple(x.shape[-2:]), options.get("backend", "auto")
    with threads.limit_torch(backend):
        if s.shape[-2:] != grid:
            s = _resample(s, *grid, backend, options.get("check_finite", True))
        rows = s.flatten(-2).mT, x.flatten(-2).mT
        return like(
            scores, refine(*rows, bank, time_dim=time_dim, **options).mT.unflatten(-1, grid)
        )
