"""From per-image records to the content of results.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from maviseg.core.prototypes import PrototypeBank
from maviseg.evaluation import interactive, paper
from maviseg.evaluation.benchmarks import Benchmark
from maviseg.evaluation.experiments import Row, Variant
from maviseg.evaluation.metrics import Totals, bootstrap_gain
from maviseg.harvesting.separability import separability
from maviseg.io import marks, older_releases

FORMAT_VERSION = 1


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def total(
    benchmark: Benchmark,
    settings: Mapping[str, Any],
    base: Variant,
    rows: Mapping[str, list[Row]],
    records: Sequence[Mapping[str, Any]],
    banks: Mapping[Any, PrototypeBank],
    unreadable: Sequence[str],
) -> dict[str, Any]:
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
        if experiment == interactive.NAME:
            return interactive.rows_of([r[experiment] for r in records if r[experiment]])
        return [
            labels | totals(v).summary() | details(experiment, i, labels, v)
            for i, (labels, v) in enumerate(rows[experiment])
        ]

    refined, unrefined = totals(base), totals(base.unrefined())
    return {
        "format": marks.RESULTS_FORMAT,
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
        "unrefined": unrefined.summary(benchmark.classes),
        "gain": bootstrap_gain(refined, unrefined),
        "paper": paper.matching_figures(settings, len(records)),
        "settings": {key: settings[key] for key in ("source", "dtype", "refine", "backend", "bank")}
        | ({"examples": settings["examples"]} if settings["examples"] else {}),
        "experiments": {name: table(name) for name in rows},
    }
