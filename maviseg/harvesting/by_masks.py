"""A bank from labelled pictures."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from maviseg.backends.torch.stages import unit_rows
from maviseg.common.arrays import with_timesteps
from maviseg.core.examples import MaskExamples, class_shares
from maviseg.core.prototypes import PrototypeBank, integer_sum
from maviseg.core.vocabulary import Vocabulary
from maviseg.masks.mask import Mask
from maviseg.masks.truth import Truth
from maviseg.pipeline.prepared import PreparedImage
from maviseg.runs.jobs import Input, Job
from maviseg.runs.photographs import photograph_in
from maviseg.segmenter import Segmenter


def bank_of_mask(ready: PreparedImage, labels: np.ndarray, classes: Sequence[str]) -> PrototypeBank:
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
    banks = (bank_of_mask(r, truth.labels(mask, r.size), truth.classes) for r, mask in pictures)
    return functools.reduce(PrototypeBank.merge, banks)


@dataclass
class HarvestingMasks(Job):
    """It is told the photograph's labels, `Packed`."""

    segmenter: Segmenter
    classes: Sequence[str]

    def __call__(self, one: Input) -> PrototypeBank:
        ready = self.segmenter.open(photograph_in(one.files[0]))
        return bank_of_mask(ready, one.extra(), self.classes)
