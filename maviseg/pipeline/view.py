"""One photograph as a model or a stored capture sees it, and a query's way to its masks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from maviseg.backends.choice import placed_for
from maviseg.backends.torch.stages import unit_rows
from maviseg.common import checks
from maviseg.common.arrays import with_timesteps
from maviseg.common.sources import Defaults, feature_space
from maviseg.core.prototypes import PrototypeBank, examples_of
from maviseg.core.refinement import refine
from maviseg.core.staged import REFINE_DEFAULTS, StagedRefinement, with_options
from maviseg.core.vocabulary import Vocabulary
from maviseg.io.images import Photograph
from maviseg.pipeline import by_example
from maviseg.pipeline.clicks import PlacedClicks
from maviseg.pipeline.labeller import Labeller, Upsampler, along_edges, bilinear
from maviseg.pipeline.query import Query
from maviseg.pipeline.raw_scores import Clicked, RawScores
from maviseg.pipeline.segmentation import Segmentation


def source_with(bank: PrototypeBank | None, source: Mapping[str, Any]) -> Mapping[str, Any]:
    """Of the scores. Those from a bank of masks have defaults of their own, whatever the model."""
    if bank is None or bank.examples is None:
        return source
    return {**source, **Defaults.of(source)._replace(edges=True, gentle=True).describe()}


def follows_edges(
    edges: bool | None, source: Mapping[str, Any], bank: PrototypeBank | None
) -> bool:
    """Where the user hasn't said, yes with DINO's features. Else the model and bank decide."""
    if edges is not None:
        return edges
    on_dino = feature_space(source).get("kind") == "dino"
    return on_dino or Defaults.of(source_with(bank, source)).edges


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
    own_query: Query | None = None  # the clicks that a stored capture was made with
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

    def _completed(self, query: Query) -> Query:
        says = query.concepts is not None or query.clicks or (query.bank and query.bank.examples)
        if self.own_query and not says:
            return replace(query, concepts=self.own_query.concepts, clicks=self.own_query.clicks)
        return query.by_default(self.background)

    def _clicked(self, query: Query, vocabulary: Vocabulary) -> Clicked | None:
        if query.clicks is None:
            return None
        clicks = query.clicks_by_class(vocabulary)
        if not any(clicks.values()) and len(clicks) == len(vocabulary.classes):
            return None
        placed = PlacedClicks(clicks, self.size, self.grid)
        if len(clicks) == 1:
            checks.warn_of_one_class()
        return Clicked(placed, self.unit_tokens())

    def score(self, query: Query) -> RawScores:
        if (bank := query.bank) is not None:
            bank.require_source(self.feature_source if bank.examples else self.source)
        route = by_example.route_of(query := self._completed(query), self)
        vocabulary, words = route.vocabulary, route.vocabulary.words
        clicked = self._clicked(query, vocabulary)
        if query.by_clicks_alone:
            scores, features = None, self.features_with(vocabulary)
        elif bank is not None and route.by_example:
            features = self.features_with(route.spoken or vocabulary)
            scores, bank = self._by_example(bank, route, features), None
        else:
            scores, features, words = self._words(vocabulary)
        return RawScores(scores, features, self.grid, words, vocabulary, bank, clicked)

    def upsampler(self, photograph: Photograph | None, edges: bool, backend: str) -> Upsampler:
        """To the photograph's size, or else the view's. Only a photograph has edges to follow."""
        if edges and photograph:
            return along_edges(photograph.image, backend)
        return bilinear(photograph.image.size if photograph else self.size, backend)

    def label(
        self,
        refined: Tensor,
        labeller: Labeller,
        upsample: Upsampler,
        photograph: Photograph | None,
    ) -> Segmentation:
        image, rgba = photograph or (None, None)
        result = labeller(refined, upsample, image)
        if labeller.clicks:
            labeller.clicks.warn_of_disputes(result.labels)
        return replace(result, _rgba=rgba) if rgba else result

    def segment(
        self, query: Query, photograph: Photograph | None, edges: bool | None, **options: Any
    ) -> Segmentation:
        """For a single query, by the fused `refine` if it can be. A `PreparedImage` serves many."""
        raw = self.score(query)
        options = Defaults.of(source_with(query.bank, self.source)).refine_options | options
        backend = options.get("backend", "auto")
        features = placed_for(backend, with_timesteps(raw.features))
        if raw.clicked:
            field = raw.refined(StagedRefinement(features), with_options(REFINE_DEFAULTS, options))
        else:
            scores = with_timesteps(raw.scores).to(features.device)
            field = refine(scores, features, raw.bank, time_dim=0, concepts=raw.words, **options)
        edges = follows_edges(edges, self.source, query.bank)
        upsample = self.upsampler(photograph, edges, backend)
        return self.label(field, raw.labeller, upsample, photograph)
