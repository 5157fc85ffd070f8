"""The constants of the read-out, and the work on the tokens that comes before it.

docs/internals/edge-filter.md describes the filter.
Its constants were chosen on the VOC sample's `val` list.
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
    # What neighbours that all agree add to a class's score, in median margins or in nats.
    pull: float = 6.0
    # The RGB distance at which a neighbour, and for a pixel a cell, counts a quarter as much.
    cell_contrast: float = 24.0
    pixel_contrast: float = 24.0
    # What cells that all agree add to a pixel's own logit. No larger lead can be overturned.
    pixel_pull: float = 3.0


EDGE_FILTER = EdgeFilter()
# The kernels are written for these three values.
CONTENDERS = 4
# Scores below this count as this. It is far from overflowing in a weighted sum.
LOWEST = -1e30
# No class but a pixel's label gets more than this share of the label's probability. So rounding
# never makes a tie, and the argmax is exact.
JUST_UNDER_ONE = 1 - 2.0**-22


def relative_scores(scores: Tensor, only_winners: bool, faults: Faults) -> Tensor:
    """Each score less its token's best, in its image's median margins.

    Neither step changes an argmax after bilinear upsampling. With `only_winners`, a class that
    wins no token is ruled out.
    """
    wide = scores.to(torch.promote_types(scores.dtype, torch.float32)).flatten(2)
    best, winners = wide.max(1, keepdim=True)
    faults.report("planes", ~best.isfinite())
    gaps, tokens = wide - best, wide.shape[2]
    margins = -gaps.scatter(1, winners, -math.inf).amax(1, keepdim=True).nan_to_num(0, 0, 0)
    # torch.use_deterministic_algorithms forbids `median` along an axis on CUDA.
    median = margins.sort().values[..., (tokens - 1) // 2, None]
    mean = (margins / tokens).sum(2, keepdim=True)
    margin = torch.where(median > 0, median, torch.where(mean > 0, mean, 1))
    planes = (gaps / margin).nan_to_num_(LOWEST).clamp_(min=LOWEST).float()
    if only_winners:
        loses = torch.ones(scores.shape[:2], dtype=torch.bool, device=scores.device)
        planes.masked_fill_(loses.scatter_(1, winners[:, 0], False)[..., None], LOWEST)
    return planes.contiguous().view(scores.shape)


def logit_planes(scores: Tensor, faults: Faults) -> Tensor:
    """They may be as large as the photograph, so they are copied only if they must be."""
    if scores.shape[1] == 1:  # a sigmoid's logit is a softmax's, against 0
        above = scores.float().clamp(LOWEST / 2, -LOWEST / 2)
        scores = torch.cat([torch.zeros_like(above), above], 1)
    planes = scores.to(torch.float32, memory_format=torch.contiguous_format).contiguous()
    if faults.checking:
        best = planes.amax(1)
        faults.report("planes", ~((best.amin() > -math.inf) & (best.amax() < -LOWEST)))
    return planes


def score_planes(scores: Tensor, logits: bool, edges: bool, faults: Faults) -> Tensor:
    """B×K×h×w scores as the kernels take them: contiguous, float32, and in the filter's unit."""
    return logit_planes(scores, faults) if logits else relative_scores(scores, edges, faults)
