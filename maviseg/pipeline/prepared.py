"""The one path from a photograph to a mask. `PreparedImage.segment` has its steps in order."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from maviseg.backends.choice import placed_for
from maviseg.common import checks
from maviseg.common.arrays import with_timesteps
from maviseg.core.examples import class_shares
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.staged import StagedRefinement, diffuses, timed
from maviseg.core.vocabulary import Concepts, Vocabulary
from maviseg.io.images import Photograph
from maviseg.models.model import Encoding, LayerOutputs, Model
from maviseg.objects.models import ObjectModels, Sight
from maviseg.pipeline import by_example, defaults
from maviseg.pipeline.boxes import Boxes
from maviseg.pipeline.clicks import Clicks, PlacedClicks
from maviseg.pipeline.object_readout import read_out_objects
from maviseg.pipeline.object_search import Field
from maviseg.pipeline.query import Query
from maviseg.pipeline.readout import read_out
from maviseg.pipeline.scores import Scores
from maviseg.pipeline.segmentation import Segmentation


class PreparedImage:
    """Made by `Segmenter.prepare` or `Capture.prepare`. It serves one thread at a time.

    Attributes:
        image: the photograph, upright. It is your own copy, which results don't use.
        size: its width and height.
        seconds: how long each stage took when it last ran.
    """

    def __init__(
        self,
        photograph: Photograph,
        model_for: Callable[[Query | None], Model],
        usual: Query,
        edges: bool | None,
        options: Mapping[str, Any],
        reused: bool = False,
        by_layer: bool = False,
        object_models: ObjectModels | None = None,
    ) -> None:
        """One that is `reused` runs `model_for(None)` at once, and keeps its graph.

        Otherwise nothing runs until it is asked, so a bad query is refused before any work.
        """
        self._photograph, self.size = photograph, photograph.image.size
        self._model_for, self._usual, self._edges = model_for, usual, edges
        self._options, self._reused, self._by_layer = dict(options), reused, by_layer
        self.seconds: dict[str, float] = {}
        self._encodings: dict[Model, Encoding] = {}
        self._last_words: tuple[object, LayerOutputs] | None = None
        self._staged: tuple[Tensor, str, StagedRefinement] | None = None
        self._preview: tuple[int, Photograph] | None = None
        self._sight = Sight(object_models or ObjectModels(), photograph.image)
        self._glances: dict[Model, PreparedImage] = {}
        if reused:
            settings, model = defaults.settings_for({}, options), model_for(None)
            with timed("prepare", self.seconds):
                features = self._encoding(model).features
                if usual.objects:
                    self._sight.embed()
            if features is not None and diffuses(settings):
                self._staged_on(features, settings["backend"]).build_graph(settings)

    def __call__(
        self,
        concepts: Concepts | None = None,
        *,
        clicks: Clicks | None = None,
        background: bool | None = None,
        edges: bool | None = None,
        bank: PrototypeBank | None = None,
        preview: int | None = None,
        boxes: Boxes | None = None,
        objects: bool | None = None,
        min_score: float | None = None,
        **options: Any,
    ) -> Segmentation:
        """What a whole call with the same arguments gives.

        Args:
            edges, bank, **options: for this call, in place of those that it was prepared with. The
                options are `refine`'s. Other `neighbors` or another `bandwidth_rank` take a search.
            preview: read out on a copy of the photograph with no side longer than this. Clicks
                are still in the photograph's own pixels.
        """
        bank = bank or self._usual.bank
        query = Query(concepts, clicks, background, bank, boxes, objects, min_score)
        result = self.segment(query, edges, preview, **options)
        return replace(result, image=result.image and result.image.copy())  # it may be drawn on

    def segment(
        self, query: Query, edges: bool | None = None, preview: int | None = None, **options: Any
    ) -> Segmentation:
        photograph = self._photograph if preview is None else self._reduced(preview)
        if (query := query.completed_by(self._usual)).objects:
            return self._objects(query, photograph, edges, options)
        if query.min_score is not None:
            raise ValueError("min_score is for objects: ask for those too")

        scores, refined, backend = self._refined(query, options)

        with timed("upsample", self.seconds):
            how = "edges" if self._follows_edges(scores, edges) else "bilinear"
            result = read_out(scores, refined, photograph, how, backend)
        if scores.clicks:
            scores.clicks.warn_of_disputes(result.labels)
        return result

    def _refined(self, query: Query, options: Mapping[str, Any]) -> tuple[Scores, Tensor, str]:
        with timed("scores", self.seconds):
            scores = self.scores(query)
        return self._diffused(scores, options)

    def _diffused(self, scores: Scores, options: Mapping[str, Any]) -> tuple[Scores, Tensor, str]:
        settings = defaults.settings_for(scores.source, {**self._options, **options})
        backend = settings["backend"]
        staged = self._staged_on(scores.features, backend) if self._reused else None
        return scores, scores.refined(settings, staged), backend

    def _follows_edges(self, scores: Scores, edges: bool | None) -> bool:
        return defaults.follows_edges(scores.source, self._edges if edges is None else edges)

    def _objects(
        self, query: Query, photograph: Photograph, edges: bool | None, options: Mapping[str, Any]
    ) -> Segmentation:
        """The same steps with another read-out, which asks for scores only as it needs them."""

        def field_for(query: Query, at_a_glance: bool) -> Field:
            ready, own = self, options
            if at_a_glance:  # a mean over a mask needs no diffusion
                model = self._model_for(query).at_a_glance
                if model not in self._glances:
                    asking = (lambda _: model), self._usual, self._edges, self._options
                    self._glances[model] = PreparedImage(self._photograph, *asking)
                ready, own = self._glances[model], {**options, "iterations": 0}
            scores, refined, _ = ready._refined(query, own)
            return Field(
                scores.by_class(refined).permute(2, 0, 1).cpu(), self._follows_edges(scores, edges)
            )

        with timed("objects", self.seconds):
            return read_out_objects(query, self._model_for, field_for, self._sight, photograph)

    def scores(self, query: Query, layer: int | None = None) -> Scores:
        """Unrefined. One that was made `by_layer` also has words' scores for each `layer` alone."""
        model = self._model_for(query := query.completed_by(self._usual))
        if (bank := query.bank) is not None:
            bank.require_source(model.for_features.source if bank.examples else model.source)
        vocabulary, spoken = query.vocabularies(model)
        grid, words, found = model.grid(self._photograph.image), vocabulary.words, None
        clicks = self._placed(query, vocabulary, model, grid)
        if query.by_clicks_alone:
            features = self._features(model, vocabulary)
        elif bank is not None and query.by_example(model):
            features = self._features(model, spoken or vocabulary)
            found = by_example.example_scores(bank, words, features, grid)
            if spoken:
                said = with_timesteps(self._of_words(model, spoken)[None][0]).mean(0).float()
                said = spoken.class_scores(said, model.columns(spoken))
                found = by_example.with_words(found, bank, words, said, spoken.names)
            bank = None
        else:
            found, features = self._of_words(model, vocabulary)[layer]
            features = self._features(model, vocabulary) if layer is None else features
            words = model.columns(vocabulary)
        source = defaults.source_with(query.bank, model.source)
        unit = model.unit_tokens(self._first_encoding(model)) if clicks else None
        return Scores(found, features, grid, words, vocabulary, source, bank, clicks, unit)

    def relabelled(self, labels: np.ndarray, clicks: Clicks) -> np.ndarray:
        """What clicks make of any mask of this photograph. They list its classes, in order."""
        vocabulary = Vocabulary.singly(list(clicks))
        features, grid, model = self.features(vocabulary)
        model.require_clicks()
        found = class_shares(labels, grid, len(clicks)).to(features.device)
        given = vocabulary.words, vocabulary, model.source, None
        pointed = (
            PlacedClicks(clicks, self.size, grid),
            model.unit_tokens(self._first_encoding(model)),
        )
        scores, refined, backend = self._diffused(
            Scores(found, features, grid, *given, *pointed), {}
        )
        return read_out(scores, refined, self._photograph, "edges", backend).labels

    def features(self, vocabulary: Vocabulary) -> tuple[Tensor, tuple[int, int], Model]:
        """With their grid, and the least model that gives them."""
        model = self._model_for(None).for_features
        return self._features(model, vocabulary), model.grid(self._photograph.image), model

    @functools.cached_property
    def image(self) -> Image.Image:
        return self._photograph.image.copy()

    @staticmethod
    def encode_together(photographs: Sequence["PreparedImage"], query: Query) -> None:
        """Runs the model for this query once, for up to its `photographs_at_once`."""
        model = photographs[0]._model_for(query.completed_by(photographs[0]._usual))
        encodings = model.encode_together([each._photograph.image for each in photographs])
        for each, encoding in zip(photographs, encodings, strict=True):
            each._encodings[model] = encoding

    def _encoding(self, model: Model) -> Encoding:
        if model not in self._encodings:
            image = self._photograph.image
            self._encodings[model] = model.encode(image, self._by_layer, self._reused)
        return self._encodings[model]

    def _first_encoding(self, model: Model) -> Encoding:
        """A segmenter's models share their features, so the first that ran serves for all."""
        return self._encoding(next(iter(self._encodings), model))

    def _features(self, model: Model, vocabulary: Vocabulary) -> Tensor:
        """Only a diffusion model needs words before it gives any."""
        fixed = self._first_encoding(model).features
        return self._of_words(model, vocabulary)[None][1] if fixed is None else fixed

    def _of_words(self, model: Model, vocabulary: Vocabulary) -> LayerOutputs:
        """The same words twice in a row run no model."""
        key = model, vocabulary.words, vocabulary.rivals
        if self._last_words is None or self._last_words[0] != key:
            model.check_concepts(vocabulary.words)
            self._last_words = key, model.score(self._encoding(model), vocabulary)
        return self._last_words[1]

    def _placed(
        self, query: Query, vocabulary: Vocabulary, model: Model, grid: tuple[int, int]
    ) -> PlacedClicks | None:
        if query.clicks is None:
            return None
        clicks = query.clicks_by_class(vocabulary)
        if not any(clicks.values()) and len(clicks) == len(vocabulary.classes):
            return None
        model.require_clicks()
        if len(clicks) == 1:
            checks.warn_of_one_class()
        return PlacedClicks(clicks, self.size, grid)

    def _staged_on(self, features: Tensor, backend: str) -> StagedRefinement:
        if self._staged is None or self._staged[0] is not features or self._staged[1] != backend:
            placed = placed_for(backend, with_timesteps(features))
            self._staged = features, backend, StagedRefinement(placed, self.seconds)
        return self._staged[2]

    def _reduced(self, side: int) -> Photograph:
        checks.require_integer("preview", side, 1)
        if self._preview is None or self._preview[0] != side:
            self._preview = side, self._photograph.reduced(side)
        return self._preview[1]
