"""One photograph as a model or a stored capture sees it, and a query's way to its masks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from PIL import Image
from torch import Tensor

from maviseg.backends.torch.stages import unit_rows
from maviseg.common.arrays import with_timesteps
from maviseg.common.sources import Defaults
from maviseg.core.prototypes import PrototypeBank, examples_of
from maviseg.core.refinement import refine
from maviseg.core.vocabulary import Vocabulary
from maviseg.pipeline import by_example
from maviseg.pipeline.clicks import PlacedClicks
from maviseg.pipeline.labeller import Labeller, along_edges, bilinear
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation


class RawScores(NamedTuple):
    scores: Tensor  # N×K, or T×N×K with timesteps
    features: Tensor  # N×d, or T×N×d
    labeller: Labeller
    bank: PrototypeBank | None = None  # whose prototypes are yet to be added


def source_with(bank: PrototypeBank | None, source: Mapping[str, Any]) -> Mapping[str, Any]:
    """Of the scores. Those from a bank of masks have defaults of their own, whatever the model."""
    if bank is None or bank.examples is None:
        return source
    return {**source, **Defaults.of(source)._replace(edges=True, gentle=True).describe()}


def follows_edges(
    edges: bool | None, source: Mapping[str, Any], bank: PrototypeBank | None
) -> bool:
    """Where the user hasn't said, the model and the bank decide."""
    return Defaults.of(source_with(bank, source)).edges if edges is None else edges


@dataclass
class View:
    """Its functions do their work when first called, so a bad query is refused before any."""

    source: Mapping[str, Any]
    size: tuple[int, int]  # the photograph's width and height
    grid: tuple[int, int]
    vocabulary_of: Callable[[Query], Vocabulary]
    score_words: Callable[[Vocabulary], tuple[Tensor, Tensor, tuple[str, ...]]]  # and its columns
    fixed_features: Callable[[], Tensor | None]  # None if words change them
    unit_tokens: Callable[[], Tensor]  # what clicks are compared by
    feature_source: Mapping[str, Any]  # of the model that gives the features
    reads_text: bool = False
    has_own_scores: bool = True
    background: bool | None = None  # for the queries that don't say
    _last_words: tuple[object, Any] | None = field(default=None, init=False)

    def _words(self, vocabulary: Vocabulary) -> tuple[Tensor, Tensor, tuple[str, ...]]:
        """The same words twice in a row run no model."""
        key = vocabulary.words, vocabulary.rivals
        if self._last_words is None or self._last_words[0] != key:
            self._last_words = key, self.score_words(vocabulary)
        return self._last_words[1]

    def features_with(self, vocabulary: Vocabulary) -> Tensor:
        """Only a diffusion model needs words before it gives any."""
        fixed = self.fixed_features()
        return self._words(vocabulary)[1] if fixed is None else fixed

    def _by_example(self, bank: PrototypeBank, route: by_example.Route, features: Tensor) -> Tensor:
        if (width := features.shape[-1]) != bank.sums.shape[1]:
            raise ValueError(f"bank has {bank.sums.shape[1]} feature channels, not this {width}")
        scores = examples_of(bank).scores(unit_rows(with_timesteps(features)), self.grid)
        scores = by_example.columns_for(route.vocabulary.words, bank, scores)
        if route.spoken is None:
            return scores
        spoken, _, columns = self._words(route.spoken)
        return by_example.with_words(scores, route, bank, with_timesteps(spoken).mean(0), columns)

    def score(self, query: Query) -> RawScores:
        if (bank := query.bank) is not None:
            bank.require_source(self.feature_source if bank.examples else self.source)
        route = by_example.route_of(query.by_default(self.background), self)
        vocabulary, clicks = route.vocabulary, None
        if query.clicks is not None:
            clicks = PlacedClicks(query.clicks, self.size, self.grid, vocabulary.names)
            scores = clicks.scores(self.unit_tokens())
        elif not route.by_example:
            scores, features, words = self._words(vocabulary)
            return RawScores(scores, features, Labeller(self.grid, words, vocabulary), bank)
        features = self.features_with(route.spoken or vocabulary)
        if bank is not None and route.by_example:
            shown, bank = self._by_example(bank, route, features), None
            scores = by_example.with_clicks(shown, scores) if clicks else shown
        labeller = Labeller(self.grid, vocabulary.words, vocabulary, clicks)
        return RawScores(scores.expand(*features.shape[:-1], -1), features, labeller, bank)

    def label(
        self,
        refined: Tensor,
        labeller: Labeller,
        image: Image.Image | None,
        edges: bool,
        backend: str,
    ) -> Segmentation:
        """At `image`'s size, or else the view's. Edges can be followed only in an image."""
        upsample = (
            along_edges(image, backend)
            if edges and image
            else bilinear(image.size if image else self.size, backend)
        )
        result = labeller(refined, upsample, image)
        if labeller.clicks:
            labeller.clicks.warn_of_disputes(result.labels)
        return result

    def segment(
        self, query: Query, image: Image.Image | None, edges: bool | None, **options: Any
    ) -> Segmentation:
        """For a single query, by the fused `refine`. A `PreparedImage` serves many."""
        scores, features, labeller, bank = self.score(query)
        stacks = with_timesteps(scores), with_timesteps(features)
        options = Defaults.of(source_with(query.bank, self.source)).refine_options | options
        refined = refine(*stacks, bank, time_dim=0, concepts=labeller.words, **options)
        edges = follows_edges(edges, self.source, query.bank)
        return self.label(refined, labeller, image, edges, options.get("backend", "auto"))
