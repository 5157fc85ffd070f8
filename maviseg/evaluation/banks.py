"""The banks that a run scores with: given or harvested, and less the concepts left out."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from maviseg import harvesting
from maviseg.core.prototypes import PrototypeBank
from maviseg.evaluation.experiments import GIVEN_BANK
from maviseg.evaluation.plan import Plan
from maviseg.harvesting.job import Recipe, run_harvest
from maviseg.runs import jobs

Banks = dict[Any, PrototypeBank]  # under the names that variants give them


def banks_for(plan: Plan, progress: Path, workers: jobs.Workers, track: jobs.Tracker) -> Banks:
    def harvest(pool: Sequence[Path], recipes: Sequence[Recipe], name: str) -> Banks:
        assert plan.predictor.capturer is not None
        found, failures = run_harvest(
            plan.predictor.capturer, plan.vocabulary, pool, recipes, progress / name, workers, track
        )
        for failure in failures:
            warnings.warn(f"{failure}; the bank goes without it", stacklevel=2)
        return dict(found)

    def trimmed(bank: PrototypeBank) -> PrototypeBank:
        # A given bank may lack them already, as one that such a run saved does.
        present = [name for name in plan.request.leave_out if bank.covers_any([name])]
        return bank.without(present) if present else bank

    banks: Banks = {}
    if plan.request.bank is not None:
        banks[GIVEN_BANK] = plan.request.bank
    elif plan.pool:
        recipes = sorted({v.bank for v in plan.variants if isinstance(v.bank, Recipe)})
        banks = harvest(plan.pool, recipes, "harvest")
    for name, pool in plan.other_pools.items():
        recipe = Recipe(harvesting.FRACTION, harvesting.TEMPERATURE, len(pool))
        banks[f"pool {name}"] = harvest(pool, [recipe], f"harvest of {name}")[recipe]
    return {key: trimmed(bank) for key, bank in banks.items()}
