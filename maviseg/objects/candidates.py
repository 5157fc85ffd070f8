"""What the ways of finding objects share. All of it is on the square grid of SAM's masks."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from maviseg.objects.models import Prompt
from maviseg.objects.sam import BOTTOM_RIGHT, TOP_LEFT, Outlines

_CLEAR_LEAD = 2.0  # in median margins
# SAM's own test of whether its one answer is steady enough to use.
_NEAR_ZERO, _STEADY = 0.05, 0.98


class Candidate(NamedTuple):
    label: int
    logits: Tensor  # side × side
    score: float


def resized(planes: Tensor, side: int) -> Tensor:
    return functional.interpolate(planes[None], (side, side), mode="bilinear")[0]


def leads_of(planes: Tensor) -> Tensor:
    """Each class's score less the best of the others."""
    if len(planes) == 1:
        return torch.full_like(planes, _CLEAR_LEAD)
    best, second = planes.topk(2, dim=0).values
    return planes - torch.where(planes == best, second, best)


def votes_of(leads: Tensor) -> Tensor:
    """From -1 to 1, so that no few pixels decide."""
    return (leads / _CLEAR_LEAD).clamp(-1, 1)


def box_prompt(left: float, top: float, right: float, bottom: float) -> Prompt:
    return (left, top, TOP_LEFT), (right, bottom, BOTTOM_RIGHT)


def box_around(mask: Tensor) -> Prompt:
    rows, columns = mask.nonzero().T
    edges = columns.min(), rows.min(), columns.max() + 1, rows.max() + 1
    return box_prompt(*(int(edge) / len(mask) for edge in edges))


def steadiness(logits: Tensor, within: float) -> Tensor:
    """The share of a mask that stays if its threshold moves across this band."""
    return (logits > within).sum((-2, -1)) / (logits > -within).sum((-2, -1)).clamp(min=1)


def best_answers(outlines: Outlines) -> tuple[Tensor, Tensor]:
    """For each prompt, one mask's logits and its rating."""
    logits, ratings = outlines
    steady = steadiness(logits[:, 0], _NEAR_ZERO) >= _STEADY
    chosen = torch.arange(len(logits)), torch.where(steady, 0, ratings[:, 1:].argmax(1) + 1)
    return logits[chosen], ratings[chosen]


def shared_pixels(first: Tensor, second: Tensor) -> Tensor:
    """Of each of some boolean masks with each of others."""
    return first.flatten(1).float() @ second.flatten(1).float().T
