"""Scores that agree with some clicks: a Gaussian process over the tokens, fitted a click at a time.

docs/internals/clicks.md gives the method.
Its constants were chosen on the `val` list of the VOC sample.
"""

import functools
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maviseg.core.examples import Grid


class Reach(NamedTuple):
    """Which tokens move with a clicked one. Distances are shares of the picture's sides."""

    likeness: float = 0.22  # the drop in cosine at which a token moves 1/e as much
    anywhere: float = 0.65  # the weight of look-alikes however far away, against 1 for near ones
    near: float = 0.45
    spot: float = 0.03
    spot_weight: float = 0.3  # of the part that isn't diffused


CLICK = Reach()
BORDER = Reach(anywhere=1.9, near=0.2)
CLICK_DOUBT, BORDER_DOUBT = 0.15, 13.0  # as variances
BORDER_STEP = 4  # in tokens
# The score that a click asks for. A thing's first click finds it, and the others only mend.
FIRST_SCORE, LATER_SCORE = 1.0, 0.27
FADE = 0.1  # how much nearer home each further click of a class stays
LEAD_SCORE = 0.5  # what a lead of one margin is worth before any click, up to ±1


class Click(NamedTuple):
    label: int
    token: int


def border_tokens(grid: Grid) -> list[int]:
    numbers = np.arange(grid[0] * grid[1]).reshape(grid)
    sides = numbers[0], numbers[:, -1], numbers[-1, ::-1], numbers[::-1, 0]
    step = max(round(BORDER_STEP * sum(grid) / 64), 1)  # as many on any grid as on 32 × 32
    return sorted({int(token) for side in sides for token in side[::step]})


def _in_turns(clicks: Iterable[Click], rest: int | None) -> list[tuple[int, Click]]:
    """Each class's first click, then each one's second, and so on; with those turns."""
    made, turns = Counter[int](), []
    for click in dict.fromkeys(clicks):
        turns.append((made[click.label], click))
        made[click.label] += 1
    return sorted(turns, key=lambda each: (each[0], each[1].label == rest, each[1].token))


def _leads(scores: Tensor) -> Tensor:
    """How far each of N×K scores is ahead of its token's best other."""
    best, second = scores.topk(2, dim=1).values[..., None].unbind(1)
    return scores - torch.where(scores == best, second, best)


def _eliminate(
    gram: np.ndarray, found: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The lower factor of the n×n `gram`, and how far each click must move each class's score.

    `found` are the scores at the clicks before any of them. It and `gram` are overwritten.
    """
    moves = np.empty_like(wanted)
    for j in range(len(gram)):
        # Diffused likeness is not quite symmetric, so what is left of a variance can be negative.
        gram[j, j] = max(gram[j, j], 0) + CLICK_DOUBT
        shares = gram[j, j + 1 :] / gram[j, j]
        gram[j + 1 :, j + 1 :] -= gram[j + 1 :, j, None] * shares
        gap = wanted[j] - found[j]
        moves[j] = gap * (gap * wanted[j] > 0)  # a score that is already better stays
        found[j + 1 :] += np.maximum(shares, 0)[:, None] * moves[j]
    return gram, moves


class ClickFit:
    """For one photograph's N unit tokens. `smooth` diffuses an N×K field over its graph."""

    def __init__(self, unit: Tensor, grid: Grid, smooth: Callable[[Tensor], Tensor]) -> None:
        self.unit, self._grid, self._smooth = unit, grid, smooth
        self._centres = [(torch.arange(n, device=unit.device) + 0.5) / n for n in grid]

    def _kernel(self, tokens: Tensor, reach: Reach, fading: Tensor | float = 1) -> Tensor:
        """n×N: how much every token moves with each of these."""
        down, across = (
            (centres - centres[own, None]).square()
            for centres, own in zip(
                self._centres, (tokens // self._grid[1], tokens % self._grid[1]), strict=True
            )
        )

        def bell(width: float) -> Tensor:
            # The floor keeps clear of subnormal numbers, which are slow.
            tall, wide = (
                (each / (-2 * width**2)).clamp_(min=-30).exp_() for each in (down, across)
            )
            return (tall[:, :, None] * wide[:, None]).flatten(1)

        alike = (self.unit[tokens] @ self.unit.T).sub_(1).div_(reach.likeness).exp_()
        spread = (alike * bell(reach.near).add_(reach.anywhere * fading)).T
        spread = self._smooth(spread) if len(tokens) else spread
        return alike.mul_(bell(reach.spot)).mul_(reach.spot_weight).add_(spread.T)

    @functools.cached_property
    def _border(self) -> tuple[Tensor, Tensor]:
        """The tokens that are doubtful clicks on the rest, and how every token moves with each."""
        tokens = torch.tensor(border_tokens(self._grid), device=self.unit.device)
        kernel = self._kernel(tokens, BORDER)
        doubt = BORDER_DOUBT * torch.eye(len(tokens), device=kernel.device)
        return tokens, torch.linalg.solve(kernel[:, tokens] + doubt, kernel)

    def __call__(
        self, clicks: Iterable[Click], classes: int, rest: int | None, scores: Tensor | None = None
    ) -> Tensor:
        """N×classes. A class with no clicks and no scores wins nowhere, unless it is the `rest`.

        Args:
            rest: the label of the class that stands for the rest of the picture, if one does.
            scores: the first classes' refined scores, to be corrected. Without them the fit starts
                from the picture's border.
        """
        turns, device = _in_turns(clicks, rest), self.unit.device
        turn, labels, tokens = np.array([(n, *click) for n, click in turns], int).reshape(-1, 3).T
        at = torch.from_numpy(tokens).to(device)
        fading = torch.tensor(1 / (1 + FADE * turn[:, None]), dtype=torch.float32, device=device)
        kernel, signs = self._kernel(at, CLICK, fading), 2 * np.eye(classes, dtype=np.float32) - 1
        known, field = set(labels.tolist()), kernel.new_zeros((len(self.unit), classes))
        sure = (turn == 0) & (labels != rest)
        if scores is not None:
            field[:, : scores.shape[1]] = (LEAD_SCORE * _leads(scores)).clamp_(-1, 1)
            field[:, scores.shape[1] :] = -1
            sure &= labels >= scores.shape[1]
            known.update(range(scores.shape[1]))
        elif rest is not None:
            border, pulls = self._border
            field = pulls.sum(0)[:, None] * torch.from_numpy(signs[rest]).to(device)
            kernel -= kernel[:, border] @ pulls
            known.add(rest)
        else:  # nothing but the clicks holds any class back
            sure[:] = True
        wanted = signs[labels] * np.where(sure, FIRST_SCORE, LATER_SCORE)[:, None].astype("float32")
        at_clicks = (each.cpu().numpy() for each in (kernel[:, at], field[at]))
        lower, moves = (torch.from_numpy(x).to(device) for x in _eliminate(*at_clicks, wanted))
        # With no negative shares, a click never takes anything away from its own class.
        shares = torch.linalg.solve_triangular(lower, kernel, upper=False).clamp_(min=0)
        field = field.addmm_(shares.T, moves)
        if unknown := sorted(set(range(classes)) - known):
            field[:, unknown] = field.amin(1, keepdim=True) - 1
        return field
