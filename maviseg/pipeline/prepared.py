"""A photograph on which new clicks, words or settings cost only what they change."""

import contextlib
import inspect
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from PIL import Image
from torch import Tensor

from maviseg.capture.capture import Capture
from maviseg.common import checks
from maviseg.core.graph import Graph, build_graph, diffuse
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.refinement import refine
from maviseg.core.vocabulary import Concepts
from maviseg.pipeline.clicks import Clicks
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation, read_out

REFINE_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(refine).parameters.items()
    if name not in ("scores", "features", "bank", "time_dim", "concepts")
}
_DIFFUSION = "alpha", "blend", "iterations"


def _with_options(settings: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    if unknown := sorted(options.keys() - settings.keys()):
        raise TypeError(f"{unknown[0]} is not one of refine's options: {', '.join(settings)}")
    return {**settings, **options}


class PreparedImage:
    """Made by `Segmenter.prepare` or `Capture.prepare`. It serves one thread at a time.

    Attributes:
        image: the photograph, upright.
        seconds: how long each stage took when it last ran.
    """

    def __init__(
        self,
        image: Image.Image,
        begin: Callable[[], tuple[Callable[[Query], Capture], Tensor | None]],
        bank: PrototypeBank | None,
        edges: bool | None,
        options: Mapping[str, Any],
    ) -> None:
        """`begin` gives what answers a query, and the features unless words change them."""
        self.image, self._bank, self._edges = image, bank, edges
        self.seconds: dict[str, float] = {}
        self._settings = _with_options(REFINE_DEFAULTS, options)
        self._graph: tuple[Tensor, tuple, Graph] | None = None
        self._preview: tuple[int, Image.Image] | None = None
        with self._timed("prepare"):
            self._capture_for, self._features = begin()
        if self._features is not None and self._diffuses(self._settings):
            self._graph_of(self._features, self._settings)

    @contextlib.contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[stage] = time.perf_counter() - start

    @staticmethod
    def _diffuses(settings: Mapping[str, Any]) -> bool:
        return all(checks.diffusion_settings(*(settings[name] for name in _DIFFUSION)))

    def _graph_of(self, features: Tensor, settings: Mapping[str, Any]) -> Graph:
        options = {
            n: settings[n] for n in ("neighbors", "bandwidth_rank", "backend", "check_finite")
        }
        key = tuple(options.values())
        if self._graph is None or self._graph[0] is not features or self._graph[1] != key:
            with self._timed("build_graph"):
                time_dim = 0 if features.ndim == 3 else None
                self._graph = features, key, build_graph(features, time_dim=time_dim, **options)
        return self._graph[2]

    def _reduced(self, side: int) -> Image.Image:
        checks.require_integer("preview", side, 1)
        if self._preview is None or self._preview[0] != side:
            self._preview = side, self.image.copy()
            self._preview[1].thumbnail((side, side))
        return self._preview[1]

    def __call__(
        self,
        concepts: Concepts | None = None,
        *,
        clicks: Clicks | None = None,
        background: bool | None = None,
        edges: bool | None = None,
        preview: int | None = None,
        **options: Any,
    ) -> Segmentation:
        """What a whole call with these concepts, clicks and background gives.

        Args:
            edges, **options: for this call, in place of those that it was prepared with. The
                options are `refine`'s. Other `neighbors` or another `bandwidth_rank` take a search.
            preview: read out on a copy of the photograph with no side longer than this. Clicks
                are still in the photograph's own pixels.
        """
        settings = _with_options(self._settings, options)
        with self._timed("scores"):
            capture = self._capture_for(Query(concepts, clicks, background))
        with self._timed("fuse_scores"):
            # Without diffusion only a bank reads the features.
            needed = capture if self._bank else replace(capture, features=capture.features[..., :1])
            field = needed.refine(self._bank, **settings | {"iterations": 0})
        self.seconds.pop("diffuse", None)
        if self._diffuses(settings):
            graph = self._graph_of(
                capture.features if self._features is None else self._features, settings
            )
            names = *_DIFFUSION, "backend", "check_finite"
            with self._timed("diffuse"):
                field = diffuse(graph, field, **{name: settings[name] for name in names})
        shown = self.image if preview is None else self._reduced(preview)
        with self._timed("upsample"):
            edges = self._edges if edges is None else edges
            return read_out(field, capture, shown, edges, clicks, settings["backend"])
