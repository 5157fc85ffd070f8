"""A photograph on which new clicks, words or settings cost only what they change."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from PIL import Image
from torch import Tensor

from maviseg.backends.choice import placed_for
from maviseg.common import checks
from maviseg.common.arrays import with_timesteps
from maviseg.common.sources import Defaults
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.staged import REFINE_DEFAULTS, StagedRefinement, diffuses, timed, with_options
from maviseg.core.vocabulary import Concepts
from maviseg.io.images import Photograph
from maviseg.pipeline.clicks import Clicks
from maviseg.pipeline.labeller import Upsampler
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation
from maviseg.pipeline.view import View, follows_edges, source_with


class PreparedImage:
    """Made by `Segmenter.prepare` or `Capture.prepare`. It serves one thread at a time.

    Attributes:
        image: the photograph, upright. It is your own copy, which results don't use.
        size: its width and height.
        seconds: how long each stage took when it last ran.
    """

    def __init__(
        self,
        image: Image.Image,
        view_for: Callable[[Query | None], View],
        bank: PrototypeBank | None = None,
        edges: bool | None = None,
        options: Mapping[str, Any] | None = None,
        rgba: Image.Image | None = None,
    ) -> None:
        """`view_for(None)` is the view to start with. All must have the same features."""
        self._photograph, self.size = Photograph(image, rgba), image.size
        self._view_for, self._bank, self._edges = view_for, bank, edges
        self.seconds: dict[str, float] = {}
        self._options = dict(options or {})
        settings = with_options(REFINE_DEFAULTS, self._options)
        self._preview: tuple[int, Photograph] | None = None
        self._upsample: tuple[object, Upsampler] | None = None
        self._staged: tuple[Tensor, str, StagedRefinement] | None = None
        self._first_view = view_for(None)
        with timed("prepare", self.seconds):
            self._fixed_features = self._first_view.fixed_features()
        if self._fixed_features is not None and diffuses(settings):
            self._refinement_on(self._fixed_features, settings["backend"]).build_graph(settings)

    @functools.cached_property
    def image(self) -> Image.Image:
        return self._photograph.image.copy()

    def _refinement_on(self, features: Tensor, backend: str) -> StagedRefinement:
        features = features if self._fixed_features is None else self._fixed_features
        if self._staged is None or self._staged[0] is not features or self._staged[1] != backend:
            placed = placed_for(backend, with_timesteps(features))
            self._staged = features, backend, StagedRefinement(placed, self.seconds)
        return self._staged[2]

    def _reduced(self, side: int) -> Photograph:
        checks.require_integer("preview", side, 1)
        if self._preview is None or self._preview[0] != side:
            self._preview = side, self._photograph.reduced(side)
        return self._preview[1]

    def __call__(
        self,
        concepts: Concepts | None = None,
        *,
        clicks: Clicks | None = None,
        background: bool | None = None,
        edges: bool | None = None,
        bank: PrototypeBank | None = None,
        preview: int | None = None,
        **options: Any,
    ) -> Segmentation:
        """What a whole call with these concepts, clicks and background gives.

        Args:
            edges, bank, **options: for this call, in place of those that it was prepared with. The
                options are `refine`'s. Other `neighbors` or another `bandwidth_rank` take a search.
            preview: read out on a copy of the photograph with no side longer than this. Clicks
                are still in the photograph's own pixels.
        """
        query = Query(concepts, clicks, background, bank or self._bank)
        defaults = Defaults.of(source_with(query.bank, self._first_view.source))
        settings = with_options(REFINE_DEFAULTS, defaults.refine_options | self._options | options)
        with timed("scores", self.seconds):
            raw = (view := self._view_for(query)).score(query)
        refined = raw.refined(self._refinement_on(raw.features, settings["backend"]), settings)
        shown = self._photograph if preview is None else self._reduced(preview)
        with timed("upsample", self.seconds):
            edges = follows_edges(self._edges if edges is None else edges, view.source, query.bank)
            # It holds the photograph's pixels as an array, which is slow to get from Pillow.
            key = preview, edges, settings["backend"]
            if self._upsample is None or self._upsample[0] != key:
                self._upsample = key, view.upsampler(shown, edges, settings["backend"])
            result = view.label(refined, raw.labeller, self._upsample[1], shown)
        return replace(result, image=shown.image.copy())  # the caller may draw on it


def first_view(ready: PreparedImage) -> View:
    """The one whose model has already run."""
    return ready._first_view
