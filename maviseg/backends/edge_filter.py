"""The constants of `upsample_labels`, and the work on the tokens that all backends share.

docs/readout.md describes the filter. Its constants were chosen on the VOC sample's `val` list.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from maviseg.backends.faults import Faults


class EdgeFilter(NamedTuple):
    steps: int = 5
    # A cell has eight neighbours at each of the distances 1, 2, 4 and so on, up to this many.
    distances: int = 4
    # What neighbours that all agree add to a class's score, in median margins.
    pull: float = 6.0
    # The RGB distance at which a neighbour, and for a pixel a cell, counts a quarter as much.
    cell_contrast: float = 24.0
    pixel_contrast: float = 24.0


EDGE_FILTER = EdgeFilter()
_CELLS_PER_TOKEN, _MOST_CELLS = 4, 256
# Far below any score that could win, and far from overflowing in a weighted sum.
_LOWEST = -1e30


def cells_along(tokens: int, pixels: int) -> int:
    return max(min(tokens, pixels), min(_CELLS_PER_TOKEN * tokens, _MOST_CELLS, pixels // 2))


def relative_scores(scores: Tensor, faults: Faults) -> tuple[Tensor, Tensor]:
    """Float32 planes of each score less its token's best, in median margins; and which classes win.

    Neither step changes an argmax after bilinear upsampling.
    """
    wide = scores.to(torch.promote_types(scores.dtype, torch.float32))
    best, winners = wide.max(0)
    faults.report("scores", ~best.isfinite())
    gaps = wide - best
    margins = -gaps.scatter(0, winners[None], -math.inf).amax(0).nan_to_num(0, 0, 0).flatten()
    # With no axis, because torch.use_deterministic_algorithms forbids the other form on CUDA.
    median, mean = margins.median(), (margins / len(margins)).sum()
    margin = torch.where(median > 0, median, torch.where(mean > 0, mean, 1))
    planes = (gaps / margin).nan_to_num_(_LOWEST).clamp_(min=_LOWEST).float().contiguous()
    wins = torch.zeros(len(scores), dtype=torch.bool, device=scores.device)
    return planes, wins.scatter_(0, winners.flatten(), True)
