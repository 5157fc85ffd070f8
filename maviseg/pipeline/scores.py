"""A query's scores before any smoothing, and their way to refined ones."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from maviseg.backends.choice import placed_for
from maviseg.common.arrays import with_timesteps
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.refinement import refine
from maviseg.core.staged import Settings, StagedRefinement, timed
from maviseg.core.vocabulary import Vocabulary
from maviseg.pipeline.clicks import PlacedClicks


@dataclass(frozen=True)
class Scores:
    found: Tensor | None  # by words or examples: N×K, or T×N×K. None with clicks alone
    features: Tensor  # N×d, or T×N×d
    grid: tuple[int, int]
    words: tuple[str, ...]  # of the columns
    vocabulary: Vocabulary  # how they group into classes
    source: Mapping[str, Any]
    bank: PrototypeBank | None = None  # whose prototypes are yet to be added
    clicks: PlacedClicks | None = None  # of all the result's classes
    unit: Tensor | None = None  # the N tokens that clicks are fitted by

    @property
    def values(self) -> Tensor:
        """What a capture holds: for clicks alone, the cosines to them. Their fit needs none."""
        scores = self.found
        if scores is None:
            assert self.clicks is not None and self.unit is not None
            scores = self.clicks.cosines(self.unit)
        return scores.expand(*self.features.shape[:-1], -1)

    @property
    def classes(self) -> tuple[str, ...]:
        return self.clicks.names if self.clicks else self.vocabulary.names

    def refined(self, settings: Settings, staged: StagedRefinement | None = None) -> Tensor:
        """N×K, or with clicks a column for each class. `staged` keeps the graph for later."""
        if staged is None:
            features = placed_for(settings["backend"], with_timesteps(self.features))
            if self.clicks is None:  # a graph that is used once needn't leave the fused kernel
                scores = with_timesteps(self.values).to(features.device)
                return refine(
                    scores, features, self.bank, time_dim=0, concepts=self.words, **settings
                )
            staged = StagedRefinement(features)
        for stage in ("fuse_scores", "diffuse", "clicks"):
            staged.seconds.pop(stage, None)
        if self.clicks is None or self.unit is None:
            return self._smoothed(settings, staged)
        start = self._before_clicks(settings, staged) if self._has_a_start() else None
        fit = staged.click_fit(self.unit, self.grid, settings)
        float32 = torch.autocast(staged.features.device.type, enabled=False)
        with timed("clicks", staged.seconds), torch.no_grad(), float32:
            return fit(self.clicks.tokens, len(self.classes), self.clicks.rest, start)

    def by_class(self, field: Tensor) -> Tensor:
        """Rows × columns × classes. A class has the best of its words, and wins at its clicks."""
        if self.clicks:
            return self.clicks.lifted(field).unflatten(0, self.grid)
        return self.vocabulary.class_scores(field, self.words).unflatten(0, self.grid)

    def _smoothed(self, settings: Settings, staged: StagedRefinement) -> Tensor:
        return staged(with_timesteps(self.values), self.bank, settings, self.words)

    def _has_a_start(self) -> bool:
        """With clicks alone, a bank's prototypes are added to the cosines, and make one."""
        if self.found is None:
            if self.bank is None:
                return False
            if not (set(self.words) == set(self.classes) and self.bank.covers_any(self.words)):
                warnings.warn(
                    "bank is not used: without concepts, it must have some of the clicked classes, "
                    "and every class needs a click",
                    stacklevel=4,
                )
                return False
        return len(self.vocabulary.classes) > 1

    def _before_clicks(self, settings: Settings, staged: StagedRefinement) -> Tensor:
        """A class that only clicks find starts out last at every token."""
        scores = self.vocabulary.class_scores(self._smoothed(settings, staged), self.words)
        own, lowest = dict(zip(self.vocabulary.names, scores.T, strict=True)), scores.amin(1)
        return torch.stack([own.get(name, lowest) for name in self.classes], dim=1)
