"""Examples: vectors that each stand for a class, and the scores that they give to tokens.

Anchors, prototypes, labelled pictures and a capture's clicks all become these. The constants were
chosen as docs/internals/scores.md says.
"""

import functools
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from maviseg.core.classifier import fit_classifier

Grid = tuple[int, int]

MAX_CLASSES = 1024
# A bank keeps this many tokens, shared equally among its classes, but no fewer for each than this.
_TOKENS_KEPT, _FEWEST_A_CLASS = 8192, 32
_OUTLINE_CHANCE = 4  # a token where classes meet is this much likelier to be kept
_SURROUNDINGS = 3  # tokens a side
_TEMPERATURE = 0.3  # a small thing survives diffusion only if its tokens are sure of it


@dataclass(frozen=True, eq=False)
class Examples:
    """A few for each class. A token scores its cosine to the most alike of them."""

    vectors: Tensor = field(repr=False)  # M×d, of unit length
    labels: Tensor = field(repr=False)  # M int64
    classes: int

    @classmethod
    def one_each(cls, vectors: Tensor) -> "Examples":
        return Examples(vectors, torch.arange(len(vectors)), len(vectors))

    def scores(self, unit: Tensor, grid: Grid) -> Tensor:
        """N×classes, for N unit tokens. A class without examples gets the least there can be."""
        cosines = unit @ self.vectors.to(unit).T
        columns = self.labels.to(unit.device).expand_as(cosines)
        least = cosines.new_full((len(unit), self.classes), -1)
        return least.scatter_reduce_(1, columns, cosines, "amax", include_self=False)


def class_shares(labels: np.ndarray, grid: Grid, classes: int) -> Tensor:
    """N×classes: how much of each token a class covers. Void covers for none."""
    # Every token gets a pixel, even of a mask that is smaller than the grid.
    for axis, tokens in enumerate(grid):
        if labels.shape[axis] < tokens:
            labels = labels.repeat(tokens, axis)
    rows, columns = (
        (2 * np.arange(n) + 1) * g // (2 * n) for n, g in zip(labels.shape, grid, strict=True)
    )
    places, size = columns * (classes + 1) + 1, grid[1] * (classes + 1)
    counts = np.concatenate(
        [
            np.bincount((labels[rows == row] + places).ravel(), minlength=size)
            for row in range(grid[0])
        ]
    ).reshape(-1, classes + 1)
    return torch.from_numpy(counts[:, 1:] / counts.sum(1, keepdims=True)).float()


def _with_surroundings(unit: Tensor, grid: Grid) -> Tensor:
    """N×2d: each token, and the mean of those around it."""
    planes = unit.unflatten(0, grid).permute(2, 0, 1)[None]
    around = functional.avg_pool2d(
        planes, _SURROUNDINGS, 1, _SURROUNDINGS // 2, count_include_pad=False
    )
    return torch.cat([unit, around[0].flatten(1).T], dim=1)


@dataclass(frozen=True, eq=False)
class MaskExamples(Examples):
    """A sample of labelled pictures' tokens. So many can show what tells the classes apart, so a
    token scores its probabilities under a linear classifier.

    The vectors are float16, and hold each token's surroundings too. A token on an outline stands
    once for each of its classes.
    """

    shares: Tensor = field(repr=False)  # M float32: how much of the token the class covers
    lots: Tensor = field(repr=False)  # M int64: a class keeps its tokens with the lowest

    def __post_init__(self) -> None:
        columns = self.labels, self.shares, self.lots
        if self.vectors.ndim != 2 or any(each.shape != self.vectors.shape[:1] for each in columns):
            raise ValueError("examples need a label, a share and a lot for each vector")
        known = (self.labels >= 0) & (self.labels < self.classes)
        if self.labels.dtype != torch.int64 or not known.all():
            raise ValueError("an example's label is not one of the bank's concepts")
        if not (self.vectors.isfinite().all() and ((self.shares > 0) & (self.shares <= 1)).all()):
            raise ValueError("examples need finite vectors, and shares in (0, 1]")

    @classmethod
    def of_picture(cls, unit: Tensor, grid: Grid, shares: Tensor) -> "MaskExamples":
        """From N unit tokens, and how much of each every one of K classes covers."""
        tokens, labels = shares.nonzero().unbind(1)
        vectors = _with_surroundings(unit, grid).half().cpu()[tokens]
        # The mask draws the lots, so that a processor's rounding doesn't change the sample. The
        # vector only settles ties, between pictures with the same mask.
        lots = vectors.view(torch.int16).sum(1) % 2**32
        chances = torch.where(shares.count_nonzero(1) > 1, _OUTLINE_CHANCE, 1)[tokens]
        for label in labels.unique():
            own, seed = labels == label, zlib.crc32(shares[:, label].numpy().tobytes())
            drawn = np.random.default_rng(seed).integers(2**31, size=int(own.sum()))
            lots[own] += (torch.from_numpy(drawn) // chances[own]) << 32
        return cls(vectors, labels, shares.shape[1], shares[tokens, labels], lots)._sampled()

    def _rows(self, rows: Tensor, labels: Tensor, classes: int) -> "MaskExamples":
        return MaskExamples(
            self.vectors[rows], labels[rows], classes, self.shares[rows], self.lots[rows]
        )

    def _sampled(self) -> "MaskExamples":
        """The same sample in whatever order, and in whatever groups, the pictures came."""
        if (shown := len(self.labels.unique())) > MAX_CLASSES:
            raise ValueError(f"there are examples of {shown:,} classes; the limit is 1,024")
        ties = self.vectors[:, :4].T.float()  # two pictures with one mask may draw the same lot
        order = torch.from_numpy(np.lexsort((*ties, self.shares, self.lots, self.labels)))
        labels = self.labels[order]
        place = torch.arange(len(order)) - torch.searchsorted(labels, labels)
        kept = order[place < max(_TOKENS_KEPT // max(shown, 1), _FEWEST_A_CLASS)]
        return self._rows(kept, self.labels, self.classes)

    def renumbered(self, numbers: Sequence[int], classes: int) -> "MaskExamples":
        """Class k becomes `numbers[k]`, or is left out if that is −1."""
        labels = torch.tensor(numbers)[self.labels]
        return self._rows(labels >= 0, labels, classes)

    def merge(self, other: "MaskExamples") -> "MaskExamples":
        """Both must number their classes alike."""
        vectors, labels, shares, lots = (
            torch.cat([getattr(self, name), getattr(other, name)])
            for name in ("vectors", "labels", "shares", "lots")
        )
        return MaskExamples(vectors, labels, self.classes, shares, lots)._sampled()

    @functools.cached_property
    def _classifier(self) -> tuple[Tensor, Tensor, Tensor]:
        shown, labels = self.labels.unique(return_inverse=True)
        # Squared, so that a class is learnt mostly from the tokens that it fills.
        return shown, *fit_classifier(self.vectors.float(), labels, self.shares.float().square())

    def scores(self, unit: Tensor, grid: Grid) -> Tensor:
        shown, weights, biases = self._classifier
        logits = _with_surroundings(unit, grid) @ weights.to(unit) + biases.to(unit)
        probabilities = (logits / _TEMPERATURE).softmax(1)
        scores = probabilities.new_zeros((len(unit), self.classes))
        return scores.index_copy_(1, shown.to(unit.device), probabilities)
