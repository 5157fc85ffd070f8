"""A request, checked against its predictor and worked out into variants, pools and settings."""

import warnings
from collections.abc import Mapping
from typing import Any

from maviseg import harvesting
from maviseg.backends import choice
from maviseg.common.checks import require_choice
from maviseg.common.sources import Defaults
from maviseg.core.prototypes import digest_of_bank
from maviseg.core.staged import REFINE_DEFAULTS, diffuses
from maviseg.core.vocabulary import require_among
from maviseg.evaluation import experiments, interactive, pools
from maviseg.evaluation.experiments import GIVEN_BANK, Variant
from maviseg.evaluation.predictors import FITTED, Predictor, StoredPredictor
from maviseg.evaluation.request import Request
from maviseg.harvesting.job import Recipe


def _checked_options(given: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """`refine`'s, and apart from them its backend."""
    options = experiments.DEFAULTS | dict(given)
    backend = require_choice("--backend", options.pop("backend", "auto"), ("auto", *choice.NAMES))
    diffuses(REFINE_DEFAULTS | options)  # refuses what is out of range
    return options, backend


def _experiment_names(request: Request, predictor: Predictor) -> set[str]:
    names = set(request.experiments)
    if predictor.capturer is None and "layers" in names:
        raise ValueError("--experiment layers needs a model that is given words")
    if predictor.capturer is None and "all" in names:
        warnings.warn("only a model that is given words can be split into layers", stacklevel=2)
        return set(experiments.NAMES) - {"layers"}
    return set(experiments.NAMES) if "all" in names else names


def _require_clicks(predictor: Predictor) -> None:
    if predictor.capturer is not None:
        predictor.capturer.require_clicks()
    elif predictor.method != FITTED:
        raise ValueError("--experiment interactive needs words, or --clicks in a new --out")


def _needs_pools(request: Request, predictor: Predictor, names: set[str]) -> bool:
    asked = request.harvest or request.pool is not None
    if request.bank is not None and asked:
        raise ValueError("give either --bank, or --harvest or --pool, not both")
    if request.bank is not None and "sweeps" in names:
        warnings.warn("with --bank, the harvest's settings are not swept", stacklevel=2)
    implied = request.bank is None and bool(names & {"sweeps", "ablation"})
    if predictor.capturer is None and (asked or request.transfer):
        raise ValueError("--harvest, --pool and --transfer need a model that is given words")
    if predictor.capturer is None and implied:
        advice = "so give stored captures a --bank"
        if not isinstance(predictor, StoredPredictor):
            advice = f"which {'examples' if predictor.examples else '--clicks'} can't use"
        raise ValueError(f"the ablation and the sweeps need prototypes, {advice}")
    return bool(asked or implied or request.transfer)


class Plan:
    def __init__(self, request: Request, predictor: Predictor) -> None:
        self.request, self.predictor = request, predictor
        self.samples = request.dataset.samples[: request.limit]
        self.vocabulary = predictor.vocabulary(request)[0]
        self.words = self.vocabulary.words
        require_among("--leave-out", request.leave_out, self.words)
        defaults = Defaults.of(predictor.source)
        options, self.backend = _checked_options({**defaults.refine_options, **request.options})
        names = _experiment_names(request, predictor)
        self.pool, self.other_pools = (
            pools.pools_of(request, "sweeps" in names)
            if _needs_pools(request, predictor, names)
            else ([], {})
        )
        if predictor.capturer is not None:
            predictor.capturer.check_concepts(self.words)
        bank, described = self._main_bank()
        self.base = Variant(tuple(range(predictor.steps)), bank, None, **options)
        layers = predictor.capturer.separate_layers() if predictor.capturer else []
        edges = defaults.edges and request.readout != "edges"
        self.rows = experiments.plan(names, self.base, len(self.pool), layers, edges)
        if self.other_pools:
            self.rows["transfer"] = experiments.transfer(self.base, self.other_pools)
        if interactive.NAME in request.experiments:
            _require_clicks(predictor)
            self.rows[interactive.NAME] = []  # it varies no setting
        listed = (variant for rows in self.rows.values() for _, variant in rows)
        self.variants = list(dict.fromkeys([self.base, self.base.unrefined(), *listed]))
        self.settings: dict[str, Any] = {
            "benchmark": request.benchmark.name,
            "protocol": predictor.protocol(request),
            "source": predictor.source,
            "dtype": capturer.job_precision
            if (capturer := predictor.capturer)
            else predictor.precision,
            "refine": options,
            "backend": self.backend,
            "bank": described and described | {"left_out": list(request.leave_out)},
            "experiments": list(self.rows),
        }

    def _main_bank(self) -> tuple[Recipe | str | None, dict[str, Any] | None]:
        """As a variant names it, and as the settings describe it."""
        request = self.request
        if request.bank is not None:
            self.predictor.require_bank(request.bank)
            if not request.bank.covers_any(self.words):
                raise ValueError(f"bank has none of {request.benchmark.name}'s concepts")
            return GIVEN_BANK, {"digest": digest_of_bank(request.bank)}
        if not self.pool:
            return None, None
        size = min(request.pool_size, len(self.pool))
        recipe = Recipe(harvesting.FRACTION, harvesting.TEMPERATURE, size)
        return recipe, {"recipe": recipe}
