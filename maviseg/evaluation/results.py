"""From per-image records to the content of results.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from maviseg.evaluation import clicks, paper
from maviseg.evaluation.experiments import INTERACTIVE, Variant
from maviseg.evaluation.mask_ap import mask_ap
from maviseg.evaluation.metrics import Totals, bootstrap_gain
from maviseg.evaluation.plan import Banks, Plan
from maviseg.harvesting.separability import separability
from maviseg.io import older_releases, provenance

FORMAT_VERSION = 1


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def total(
    plan: Plan, records: Sequence[Mapping[str, Any]], banks: Banks, unreadable: Sequence[str]
) -> dict[str, Any]:
    if not records:
        raise ValueError(f"no image could be scored; the first: {unreadable[0]}")
    benchmark, base, rows, examples = plan.benchmark, plan.base, plan.rows, plan.predictor.examples
    # The workers' precision, which may not be this process's.
    dtype = records[-1].get("software", {}).get("dtype", plan.predictor.precision)
    settings: dict[str, Any] = plan.settings | {"dtype": dtype}
    if settings["bank"]:
        origin = "another pool" if plan.pool_folder else "training images"
        made = {"images": banks[base.bank].images, "from": origin if plan.pool else "a file"}
        settings["bank"] = settings["bank"] | made

    def totals(variant: Variant) -> Totals:
        return Totals([record["scores"][variant.key] for record in records], len(benchmark.classes))

    def details(
        experiment: str, position: int, labels: Mapping[str, Any], variant: Variant
    ) -> dict[str, Any]:
        if experiment == "ablation":
            return {"miou_gain": bootstrap_gain(totals(variant), totals(base.unrefined()))["miou"]}
        if experiment == "convergence":
            return {"residual": _mean([record["residuals"][position] for record in records])}
        if experiment == "graph":
            graphs = [record["graph"][position] for record in records]
            per_class = {
                key: _mean([value for graph in graphs for value in graph[key]])
                for key in ("in_class", "concentration")
            }
            return {"degree": _mean([graph["degree"] for graph in graphs])} | per_class
        if labels.get("parameter") == "fraction" or (experiment == "transfer" and variant.bank):
            statistics = separability(banks[variant.bank])
            return {
                "mean_cosine": statistics.mean_cosine,
                "effective_rank": statistics.effective_rank,
            }
        return {}

    def table(experiment: str) -> list[dict[str, Any]]:
        if experiment == INTERACTIVE:
            return clicks.rows_of([r[experiment] for r in records if r[experiment]])
        return [
            labels | totals(v).summary() | details(experiment, i, labels, v)
            for i, (labels, v) in enumerate(rows[experiment])
        ]

    refined, unrefined = totals(base), totals(base.unrefined())
    objects = [record.get("objects") for record in records]
    has_objects = all(objects) and any(each and each["true"] for each in objects)
    return {
        "format": provenance.RESULTS_FORMAT,
        "version": FORMAT_VERSION,
        "benchmark": benchmark.name,
        "protocol": settings["protocol"],
        "images": len(records),
        "unreadable": list(unreadable),
        # Every value that a record was made with.
        "software": {
            key: sorted({older_releases.software_of(record, key) for record in records})
            for key in ("maviseg", "backend", "dtype")
        },
        **refined.summary(benchmark.classes),
        **({"mask_ap": mask_ap(list(filter(None, objects)))} if has_objects else {}),
        "unrefined": unrefined.summary(benchmark.classes),
        "gain": bootstrap_gain(refined, unrefined),
        "paper": paper.matching_figures(settings, len(records)),
        "settings": {key: settings[key] for key in ("source", "dtype", "refine", "backend", "bank")}
        | ({"examples": examples} if examples else {}),
        "experiments": {name: table(name) for name in rows},
    }
