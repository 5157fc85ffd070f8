"""A bank from labelled pictures."""

import functools
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from maviseg.backends.torch.stages import unit_rows
from maviseg.common.arrays import with_timesteps
from maviseg.core.examples import Grid, MaskExamples
from maviseg.core.prototypes import PrototypeBank, integer_sum
from maviseg.core.vocabulary import Vocabulary
from maviseg.masks.mask import Mask
from maviseg.masks.truth import Truth
from maviseg.pipeline.prepared import PreparedImage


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


def _bank_of(ready: PreparedImage, mask: Mask, truth: Truth) -> PrototypeBank:
    labels, classes = truth.labels(mask, ready.size), truth.classes
    features, grid, model = ready.features(Vocabulary.singly(classes))
    unit, shares = unit_rows(with_timesteps(features)), class_shares(labels, grid, len(classes))
    # A prototype takes the tokens that are mostly its class's, or of a thin thing the best.
    chosen = (shares >= shares.amax(0).clamp(max=0.5)) & (shares > 0)
    sums = torch.stack([integer_sum(unit[tokens.to(unit.device)]) for tokens in chosen.T])
    source = {key: value for key, value in model.source.items() if key != "anchors"}
    examples = MaskExamples.of_picture(unit, grid, shares)
    return PrototypeBank(tuple(classes), sums, chosen.sum(0), 1, source, {}, None, examples)


def harvest_by_masks(pictures: Iterable[tuple[PreparedImage, Mask]], truth: Truth) -> PrototypeBank:
    """It holds one at a time."""
    return functools.reduce(PrototypeBank.merge, (_bank_of(*each, truth) for each in pictures))
