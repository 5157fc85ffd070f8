"""A query's scores before any smoothing, and their way to refined ones."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from maviseg.common.arrays import with_timesteps
from maviseg.core.prototypes import PrototypeBank, prototype_rows
from maviseg.core.staged import Settings, StagedRefinement, timed
from maviseg.core.vocabulary import Vocabulary
from maviseg.pipeline.clicks import PlacedClicks
from maviseg.pipeline.labeller import Labeller


class Clicked(NamedTuple):
    placed: PlacedClicks  # of all the result's classes
    unit: Tensor  # the N tokens that they are compared by


@dataclass(frozen=True)
class RawScores:
    found: Tensor | None  # by words or examples: N×K, or T×N×K. None with clicks alone
    features: Tensor  # N×d, or T×N×d
    grid: tuple[int, int]
    words: tuple[str, ...]  # of the columns
    vocabulary: Vocabulary  # how they group into classes
    bank: PrototypeBank | None = None  # whose prototypes are yet to be added
    clicked: Clicked | None = None

    @property
    def scores(self) -> Tensor:
        """What a capture holds: for clicks alone, the cosines to them. Their fit needs none."""
        scores = self.found
        if scores is None:
            assert self.clicked is not None
            scores = self.clicked.placed.cosines(self.clicked.unit)
        return scores.expand(*self.features.shape[:-1], -1)

    @property
    def labeller(self) -> Labeller:
        """For the field that `refined` gives."""
        if self.clicked is None:
            return Labeller(self.grid, self.words, self.vocabulary)
        names = self.clicked.placed.names
        return Labeller(self.grid, names, Vocabulary.singly(names), self.clicked.placed)

    def _smoothed(self, refinement: StagedRefinement, settings: Settings) -> Tensor:
        prototypes = None
        if self.bank is not None:
            prototypes = prototype_rows(self.bank, self.words, len(self.words), refinement.features)
        return refinement(with_timesteps(self.scores), prototypes, settings)

    def _has_scores_to_correct(self, placed: PlacedClicks) -> bool:
        """With clicks alone, a bank's prototypes are added to the cosines, and make such scores."""
        if self.found is None:
            if self.bank is None:
                return False
            if not (set(self.words) == set(placed.names) and self.bank.covers_any(self.words)):
                warnings.warn(
                    "bank is not used: without concepts, it must have some of the clicked classes, "
                    "and every class needs a click",
                    stacklevel=4,
                )
                return False
        return len(self.vocabulary.classes) > 1

    def refined(self, refinement: StagedRefinement, settings: Settings) -> Tensor:
        """`refinement` is of its features. With clicks there is a column for each class."""
        refinement.seconds.pop("clicks", None)
        if self.clicked is None:
            return self._smoothed(refinement, settings)
        (placed, unit), scores = self.clicked, None
        if self._has_scores_to_correct(placed):
            scores = self.vocabulary.class_scores(self._smoothed(refinement, settings), self.words)
            # A class that only clicks find starts out last at every token.
            own, lowest = dict(zip(self.vocabulary.names, scores.T, strict=True)), scores.amin(1)
            scores = torch.stack([own.get(name, lowest) for name in placed.names], dim=1)
        else:
            for stage in ("fuse_scores", "diffuse"):
                refinement.seconds.pop(stage, None)
        fit = refinement.click_fit(unit, self.grid, settings)
        float32 = torch.autocast(refinement.features.device.type, enabled=False)
        with timed("clicks", refinement.seconds), torch.no_grad(), float32:
            return fit(placed.tokens, len(placed.names), placed.rest, scores)
