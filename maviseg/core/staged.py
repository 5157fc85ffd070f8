"""`refine` a stage at a time, for many calls on one image's features."""

import contextlib
import inspect
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from maviseg.backends import choice, operators
from maviseg.common import checks
from maviseg.core.click_fit import ClickFit
from maviseg.core.examples import Grid
from maviseg.core.graph import Graph, build_graph, diffuse
from maviseg.core.prototypes import PrototypeBank, prototype_rows
from maviseg.core.refinement import refine

_FEWER_STEPS = 2  # times, for clicks
Bank = PrototypeBank | Tensor
Settings = Mapping[str, Any]  # a value for each of REFINE_DEFAULTS
REFINE_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(refine).parameters.items()
    if name not in ("scores", "features", "bank", "time_dim", "concepts", "out")
}


def with_options(settings: Settings, options: Mapping[str, Any]) -> dict[str, Any]:
    if unknown := sorted(options.keys() - settings.keys()):
        raise TypeError(f"{unknown[0]} is not one of refine's options: {', '.join(settings)}")
    return {**settings, **options}


def _chosen(settings: Settings, *names: str) -> dict[str, Any]:
    return {name: settings[name] for name in (*names, "backend", "check_finite")}


def require_settings(settings: Settings) -> tuple[float, float, int]:
    """Refuses any that is out of range, as `refine` does. Returns those of the diffusion."""
    choice.require_name(settings["backend"])
    checks.graph_settings(2, settings["neighbors"], settings["bandwidth_rank"])
    weight = settings["prototype_weight"]
    checks.require_number("prototype_weight", weight, math.inf, inclusive=False)
    return checks.diffusion_settings(*(settings[n] for n in ("alpha", "blend", "iterations")))


def diffuses(settings: Settings) -> bool:
    return all(require_settings(settings))


@contextlib.contextmanager
def timed(stage: str, seconds: dict[str, float]) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[stage] = time.perf_counter() - start


class StagedRefinement:
    """Gives `refine`'s result, and keeps what had to read the T×N×d features.

    That is the last `graphs_kept` graphs, the similarities to the last prototypes, and what the
    last clicks were fitted with. Each stage puts its time in `seconds`. All runs where the
    features lie.
    """

    def __init__(
        self, features: Tensor, seconds: dict[str, float] | None = None, graphs_kept: int = 1
    ) -> None:
        self.features, self.seconds = features, {} if seconds is None else seconds
        self._graphs: dict[tuple, Graph] = {}
        self._graphs_kept = graphs_kept
        self._matched: tuple[Bank, object, tuple[Tensor, Tensor]] | None = None
        self._fit: tuple[Settings, Tensor, ClickFit] | None = None

    def build_graph(self, settings: Settings) -> Graph:
        options = _chosen(settings, "neighbors", "bandwidth_rank")
        if (key := tuple(options.values())) not in self._graphs:
            with timed("build_graph", self.seconds):
                self._graphs[key] = build_graph(self.features, time_dim=0, **options)
            if len(self._graphs) > self._graphs_kept:
                del self._graphs[next(iter(self._graphs))]
        return self._graphs[key]

    def _prototypes(
        self, bank: Bank | None, concepts: Sequence[str] | None, count: int, *how: Any
    ) -> tuple[Tensor, Tensor | None]:
        """After the tokens' similarities to them."""
        if bank is None:
            return self.features.new_empty((self.features.shape[1], 0), dtype=torch.float32), None
        if not (self._matched and self._matched[0] is bank and self._matched[1] == (concepts, how)):
            rows = prototype_rows(bank, concepts, count, self.features)
            found = operators.rounded_knn(self.features, rows, 0, *how)[2], rows
            self._matched = bank, (concepts, how), found
        return self._matched[2]

    def fuse_scores(
        self,
        scores: Tensor,
        bank: Bank | None,
        settings: Settings,
        concepts: Sequence[str] | None = None,
    ) -> Tensor:
        """From T×N×K scores. `bank` and `concepts` are as for `refine`."""
        checks.require_size("scores", scores.shape[-2], scores.shape[-1], "concepts")
        scores = scores.to(self.features.device)
        if scores.shape[-1] == 1:
            checks.warn_of_one_class()
        weight, *how = _chosen(settings, "prototype_weight").values()
        with timed("fuse_scores", self.seconds):
            prototypes = self._prototypes(bank, concepts, scores.shape[-1], *how)
            return operators.fuse_scores(scores, *prototypes, float(weight), *how)

    def click_fit(self, unit: Tensor, grid: Grid, settings: Settings) -> ClickFit:
        """For clicks on these unit tokens, which are diffused as scores would be."""
        if not (self._fit and self._fit[0] == settings and self._fit[1] is unit):
            graph = self.build_graph(settings) if diffuses(settings) else None
            # Likeness is smooth already, so fewer steps do. Its ties are nothing to warn of.
            steps = math.ceil(settings["iterations"] / _FEWER_STEPS)
            options = _chosen(settings, "alpha", "blend")
            options |= {"iterations": steps, "check_finite": False}

            def smooth(field: Tensor) -> Tensor:
                return field if graph is None else diffuse(graph, field, **options)

            self._fit = dict(settings), unit, ClickFit(unit.to(self.features.device), grid, smooth)
        return self._fit[2]

    def __call__(
        self,
        scores: Tensor,
        bank: Bank | None,
        settings: Settings,
        concepts: Sequence[str] | None = None,
    ) -> Tensor:
        diffusing, field = diffuses(settings), self.fuse_scores(scores, bank, settings, concepts)
        if not diffusing:
            return field
        graph = self.build_graph(settings)
        with timed("diffuse", self.seconds):
            return diffuse(graph, field, **_chosen(settings, "alpha", "blend", "iterations"))
