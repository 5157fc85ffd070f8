"""Scores that agree with some clicks: a Gaussian process over the tokens, fitted a click at a time.

docs/internals/scores.md gives the method.
Its constants were chosen on the `val` list of the VOC sample.
"""

import functools
from collections import defaultdict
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
    near: float = 0.4
    spot: float = 0.03
    spot_weight: float = 0.4  # of the part that isn't diffused


CLICK, BORDER = Reach(), Reach(anywhere=1.9, near=0.2)
CLICK_DOUBT, BORDER_DOUBT = 0.1, 17.0  # as variances
BORDER_CLICKS = 32
# The score that a click asks for. A thing's first click finds it, and the others only mend.
FIRST_SCORE, LATER_SCORE = 1.0, 0.16
CROWD = 18  # beside this many other clicks, a first one keeps half of that advantage
FADE = 0.1  # each further click of a class counts distant look-alikes this much less
LEAD_SCORE, MOST_LEAD_SCORE = 0.1, 0.25  # what words' or examples' lead of a margin is worth
NAMED = 0.8  # how far words or examples count as having found a class, if it wins anywhere
# Clicks are diffused in runs of this many, and a new one costs only its own. Since the runs don't
# depend on earlier calls, neither does any rounding.
_RUN = 16


class ClickedToken(NamedTuple):
    label: int
    token: int


class _Run(NamedTuple):
    """Some clicks of one class, one after another."""

    label: int
    first: int  # how many that class had before
    tokens: tuple[int, ...]


def border_tokens(grid: Grid) -> list[int]:
    numbers = np.arange(grid[0] * grid[1]).reshape(grid)
    sides = numbers[0], numbers[:, -1], numbers[-1, ::-1], numbers[::-1, 0]
    step = max(round(2 * sum(grid) / BORDER_CLICKS), 1)
    return sorted({int(token) for side in sides for token in side[::step]})


@functools.lru_cache(32)
def _bells(tokens: int, width: float, device: torch.device) -> Tensor:
    """A Gaussian about each token of a side. Its floor avoids subnormal numbers, which are slow."""
    places = torch.arange(tokens, device=device, dtype=torch.float32) / tokens
    return ((places - places[:, None]).square() / (-2 * width**2)).clamp(min=-30).exp()


def _runs(clicks: Iterable[ClickedToken]) -> list[_Run]:
    """A click in a token that its class already has adds nothing."""
    by_class = defaultdict(list)
    for label, token in dict.fromkeys(clicks):
        by_class[label].append(token)
    return [
        _Run(label, first, tuple(tokens[first : first + _RUN]))
        for label, tokens in by_class.items()
        for first in range(0, len(tokens), _RUN)
    ]


def _leads(scores: Tensor) -> Tensor:
    """How far each of N×K scores is ahead of its token's best other."""
    best, second = scores.topk(2, dim=1).values[..., None].unbind(1)
    return scores - torch.where(scores == best, second, best)


def _in_margins(field: Tensor) -> Tensor:
    """As `refine`'s scores are: the median token's best class leads by 1."""
    if field.shape[1] == 1:
        return field
    best, second = field.topk(2, dim=1).values.unbind(1)
    return field / (best - second).median().clamp(min=1e-6)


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
        self._kernels: dict[_Run, Tensor] = {}  # of the last call

    def _kernel(self, tokens: Tensor, reach: Reach, fading: Tensor | float = 1) -> Tensor:
        """n×N: how much every token moves with each of these."""
        rows, columns = tokens // self._grid[1], tokens % self._grid[1]

        def bell(width: float) -> Tensor:
            tall, wide = (_bells(side, width, tokens.device) for side in self._grid)
            return (tall[rows, :, None] * wide[columns, None]).flatten(1)

        alike = (
            (self.unit.index_select(0, tokens) @ self.unit.T).sub_(1).div_(reach.likeness).exp_()
        )
        spread = self._smooth((alike * bell(reach.near).add_(reach.anywhere * fading)).T)
        return alike.mul_(bell(reach.spot)).mul_(reach.spot_weight).add_(spread.T)

    @functools.cached_property
    def _border(self) -> tuple[Tensor, Tensor, Tensor]:
        """The tokens that are doubtful clicks on the rest; how every token moves with each; and
        with all of them."""
        tokens = torch.tensor(border_tokens(self._grid), device=self.unit.device)
        kernel = self._kernel(tokens, BORDER)
        doubt = BORDER_DOUBT * torch.eye(len(tokens)).to(kernel)
        pulls = torch.linalg.solve(kernel[:, tokens] + doubt, kernel).contiguous()
        return tokens, pulls, pulls.sum(0)

    def _kernel_of(self, run: _Run) -> Tensor:
        if run in self._kernels:
            return self._kernels[run]
        turns = np.arange(run.first, run.first + len(run.tokens))[:, None]
        tokens = torch.tensor(run.tokens, device=self.unit.device)
        return self._kernel(tokens, CLICK, self.unit.new_tensor(1 / (1 + FADE * turns)))

    def _in_turns(
        self, clicks: Iterable[ClickedToken], rest: int | None
    ) -> tuple[np.ndarray, np.ndarray, Tensor, Tensor]:
        """Each class's first click, then each one's second, and so on: turns, labels, tokens and
        kernel. So the order of the classes makes no difference."""
        self._kernels = {run: self._kernel_of(run) for run in _runs(clicks)}
        listed = [
            (turn, run.label, token)
            for run in self._kernels
            for turn, token in enumerate(run.tokens, run.first)
        ]
        turns, labels, tokens = np.array(listed, int).reshape(-1, 3).T
        order, device = np.lexsort((tokens, labels == rest, turns)), self.unit.device
        kernel = torch.cat([self.unit.new_empty((0, len(self.unit))), *self._kernels.values()])
        at, rows = (torch.from_numpy(each).to(device) for each in (tokens[order], order))
        return turns[order], labels[order], at, kernel.index_select(0, rows)

    def _shares_of_border(self, labels: np.ndarray, at: Tensor, classes: int) -> np.ndarray:
        """How much of it looks most like each class's clicks."""
        nearest = (self.unit[self._border[0]] @ self.unit[at].T).argmax(1).cpu().numpy()
        return np.bincount(labels[nearest], minlength=classes) / len(nearest)

    def __call__(
        self,
        clicks: Iterable[ClickedToken],
        classes: int,
        rest: int | None,
        scores: Tensor | None = None,
    ) -> Tensor:
        """N×classes. A class with no clicks and no scores wins nowhere, unless it is the `rest`.

        Args:
            rest: the label of the class that stands for the rest of the picture, if one does.
            scores: the first classes' refined scores, to be corrected. Without them the fit starts
                from the picture's border.
        """
        (turns, labels, at, kernel), tensor = self._in_turns(clicks, rest), self.unit.new_tensor
        placed = 1.0 * (np.arange(classes) == rest)  # how far each class is found without clicks
        if scores is not None:
            leads = (LEAD_SCORE * _leads(scores)).clamp_(-MOST_LEAD_SCORE, MOST_LEAD_SCORE)
            others = leads.amin(1, keepdim=True).expand(-1, classes - leads.shape[1])
            field, known = torch.cat([leads, others], dim=1), np.arange(classes) < leads.shape[1]
            found = (leads > 0).any(0).cpu().numpy()
            placed[known] = np.maximum(placed[known], NAMED * found)
        else:
            border, pulls, pull = self._border
            known = placed > 0
            placed = placed if known.any() else self._shares_of_border(labels, at, classes)
            field = torch.outer(pull, tensor(2 * placed - 1))
            kernel.addmm_(kernel.index_select(1, border), pulls, alpha=-1)
        finding = (turns == 0) * (1 - placed[labels]) / (1 + ((len(turns) - 1) / CROWD) ** 2)
        strengths = LATER_SCORE + (FIRST_SCORE - LATER_SCORE) * finding
        wanted = np.where(labels[:, None] == np.arange(classes), 1, -1) * strengths[:, None]
        gram, before = (each.cpu().numpy() for each in (kernel.index_select(1, at), field[at]))
        lower, moves = map(tensor, _eliminate(gram, before, wanted))
        # With no negative shares, a click takes nothing away from its own class.
        shares = torch.linalg.solve_triangular(lower, kernel, upper=False).clamp_(min=0)
        field.addmm_(shares.T, moves)
        known[labels] = True
        if not known.all():
            field[:, np.flatnonzero(~known)] = field.amin(1, keepdim=True) - 1
        return _in_margins(field)
