"""One image's labels and probabilities in plain torch, a strip of rows at a time."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from maviseg.backends.edge_filter import EDGE_FILTER, JUST_UNDER_ONE
from maviseg.backends.sampling import ReadoutPlan
from maviseg.backends.torch.cells import Taps, bounded, likeness, settle_cells, strips, taps


def _corners(axes: tuple[Taps, Taps], y: Tensor, x: Tensor) -> list[tuple[Tensor, Tensor, Tensor]]:
    """The row, column and share of each of these pixels' four sources."""
    return [
        (rows[y], columns[x], down[y] * across[x])
        for (rows, down), (columns, across) in itertools.product(*axes)
    ]


class Readout:
    def __init__(self, planes: Tensor, pixels: Tensor | None, plan: ReadoutPlan) -> None:
        self.planes, self.pixels, self.plan = planes, pixels, plan
        self.has_own = plan.logits or pixels is None
        self.from_tokens = taps(planes, plan.size, plan.tokens_to_pixels)
        if pixels is not None:
            self.cells = settle_cells(planes, pixels, plan)
            self.from_cells = taps(self.cells.winners, plan.size, plan.cells_to_pixels)
        self.y, self.x = (torch.arange(length, device=planes.device) for length in plan.size)

    def write_labels(self, labels: Tensor) -> None:
        if self.has_own:
            self._label_bilinear(labels.zero_())
        for strip in () if self.pixels is None else strips(*self.plan.size):
            self._label_by_votes(self.y[strip], labels[strip])

    def write_probabilities(self, classes: Sequence[int], out: Tensor) -> None:
        labels = self.planes.new_empty(self.plan.size, dtype=torch.int32)
        self.write_labels(labels)
        for strip in strips(*self.plan.size):
            values, winners = _Values(self, self.y[strip, None], self.x), labels[strip].long()
            best = values.of(winners)
            if self.has_own:
                odds = (values.odds(k, best) for k in range(len(self.planes)))
                top = 1 / sum(odds, torch.zeros_like(best))
            else:  # votes already sum to 1
                top = best.clamp(max=1)
            for plane, k in zip(out, classes, strict=True):
                probability = values.odds(k, best) * top if self.has_own else values.of(k)
                plane[strip] = top.where(winners == k, probability.minimum(top * JUST_UNDER_ONE))

    def _label_bilinear(self, labels: Tensor) -> None:
        ((above, upper), (below, lower)), ((left, leftward), (right, rightward)) = self.from_tokens
        (height, width), (classes, _, columns) = labels.shape, self.planes.shape
        for strip in strips(height, max(width, classes * columns // 8)):
            rows = bounded(self.planes[:, above[strip]]) * upper[strip, None]
            rows += bounded(self.planes[:, below[strip]]) * lower[strip, None]
            # Between two tokens a score stays within theirs, which rules most classes out.
            following = torch.cat([rows[..., 1:], rows[..., -1:]], dim=2)
            contending = rows.maximum(following) >= rows.minimum(following).amax(0)
            best = torch.full_like(labels[strip], -torch.inf, dtype=torch.float32)
            for label in contending.flatten(1).any(1).nonzero()[:, 0].tolist():
                values = rows[label][:, left] * leftward + rows[label][:, right] * rightward
                labels[strip].masked_fill_(values > best, label)
                best = best.maximum(values)

    def _label_by_votes(self, rows: Tensor, labels: Tensor) -> None:
        """A pixel is settled if its four cells agree, and its own scores too if it has any."""
        corners = _corners(self.from_cells, rows[:, None], self.x)
        winners = [self.cells.winners[y, x] for y, x, _ in corners]
        if not self.has_own:
            labels.copy_(winners[0])
        row, x = torch.stack([each != labels for each in winners]).any(0).nonzero().unbind(1)
        values = _Values(self, rows[row], x)
        winner = labels[row, x].long()
        best = values.of(winner)
        for cell_y, cell_x, _ in values.cells:
            for k in self.cells.contenders[:, cell_y, cell_x]:
                value = values.of(k)
                winner = k.where((value > best) | ((value == best) & (k < winner)), winner)
                best = best.maximum(value)
        labels[row, x] = winner.int()


class _Values:
    """At some pixels, any class's own bilinear score plus the cells' vote for it."""

    def __init__(self, readout: Readout, y: Tensor, x: Tensor) -> None:
        self._readout = readout
        self._tokens = _corners(readout.from_tokens, y, x) if readout.has_own else []
        self.cells = []
        if readout.pixels is not None:
            self.cells, own = _corners(readout.from_cells, y, x), readout.pixels[y, x].float()
            for row, column, share in self.cells:
                colours = readout.cells.colours[:, row, column]
                share *= likeness(colours, own.movedim(-1, 0), EDGE_FILTER.pixel_contrast)
            total = sum(share for *_, share in self.cells)
            for *_, share in self.cells:
                share *= (EDGE_FILTER.pixel_pull if readout.has_own else 1) / total

    def of(self, k: Tensor | int) -> Tensor:
        terms = [bounded(self._readout.planes[k, y, x]) * share for y, x, share in self._tokens]
        if self.cells:
            beliefs, plane = self._readout.cells.beliefs, self._readout.cells.plane_of[k]
            terms += [beliefs[plane, y, x] * share for y, x, share in self.cells]
        return sum(terms[1:], terms[0])

    def odds(self, k: int, best: Tensor) -> Tensor:
        return (self.of(k) - best).clamp_(max=0).exp_()
