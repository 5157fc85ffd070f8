"""One photograph as a model or a stored capture sees it, and a query's way to its masks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from PIL import Image
from torch import Tensor

from maviseg.common.arrays import with_timesteps
from maviseg.common.sources import Defaults
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.refinement import refine
from maviseg.core.vocabulary import Vocabulary
from maviseg.pipeline.clicks import PlacedClicks
from maviseg.pipeline.labeller import Labeller, along_edges, bilinear
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation


class RawScores(NamedTuple):
    scores: Tensor  # N×K, or T×N×K with timesteps
    features: Tensor  # N×d, or T×N×d
    labeller: Labeller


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
    _last_words: tuple[object, Any] | None = field(default=None, init=False)

    def score(self, query: Query) -> RawScores:
        """The same words twice in a row run no model."""
        if query.clicks is not None:
            clicks = PlacedClicks(query.clicks, self.size, self.grid)
            scores, features = clicks.scores(self.unit_tokens()), self.fixed_features()
            assert features is not None
            scores = scores.expand(*features.shape[:-1], -1)
            return RawScores(scores, features, Labeller.of_clicks(self.grid, clicks))
        vocabulary = self.vocabulary_of(query)
        key = vocabulary.words, vocabulary.rivals
        if self._last_words is None or self._last_words[0] != key:
            self._last_words = key, self.score_words(vocabulary)
        scores, features, words = self._last_words[1]
        return RawScores(scores, features, Labeller(self.grid, words, vocabulary))

    def label(
        self,
        refined: Tensor,
        labeller: Labeller,
        image: Image.Image | None,
        edges: bool | None,
        backend: str,
    ) -> Segmentation:
        """At `image`'s size, or else the view's. Edges can be followed only in an image."""
        edges = Defaults.of(self.source).edges if edges is None else edges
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
        self,
        query: Query,
        image: Image.Image | None,
        bank: PrototypeBank | None,
        edges: bool | None,
        **options: Any,
    ) -> Segmentation:
        """For a single query, by the fused `refine`. A `PreparedImage` serves many."""
        scores, features, labeller = self.score(query)
        if isinstance(bank, PrototypeBank):
            bank.require_source(self.source)
        stacks = with_timesteps(scores), with_timesteps(features)
        refined = refine(*stacks, bank, time_dim=0, concepts=labeller.words, **options)
        return self.label(refined, labeller, image, edges, options.get("backend", "auto"))
