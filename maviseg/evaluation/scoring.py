"""One image's record: every variant of a plan, against its ground truth."""

import functools
import warnings
from dataclasses import replace

from torch import Tensor

import maviseg
from maviseg.backends import choice
from maviseg.core.staged import StagedRefinement
from maviseg.evaluation import diagnostics, experiments, masks, predictors
from maviseg.evaluation.banks import Banks
from maviseg.evaluation.datasets import Sample
from maviseg.evaluation.experiments import Variant
from maviseg.evaluation.metrics import Scorer
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.records import Record
from maviseg.evaluation.run_folder import RunFolder

# Enough for all that the sweeps build, which the experiment on the graph then looks at.
_GRAPHS_KEPT = len(experiments.SWEEPS["neighbors"]) + len(experiments.SWEEPS["bandwidth_rank"]) + 1


def score(plan: Plan, sample: Sample, banks: Banks, digest: str, folder: RunFolder) -> Record:
    """`digest` is the banks'."""
    request, benchmark, predictor = plan.request, plan.request.benchmark, plan.predictor
    try:
        image, truth = sample.read(benchmark)
    except ValueError as error:
        raise predictors.UnscorableError(str(error)) from error
    captures, labeller, labels = predictor.read(request, sample, image, truth)
    capture = captures[None]
    scorers = {
        edges: Scorer(
            truth,
            labeller,
            labels,
            len(benchmark.classes),
            "edges" if edges else request.readout,
            image,
            boundary=labeller.clicks is not None,
        )
        for edges in {variant.edges for variant in plan.variants}
    }
    # An image may hold none of a bank's concepts; all then keep their text scores.
    prototypes = {
        name: bank.rows_for(capture.concepts).to(capture.features.device)
        for name, bank in banks.items()
    }

    @functools.cache
    def staged(layer: int | None, steps: tuple[int, ...]) -> tuple[Tensor, StagedRefinement]:
        scores, features = (each[steps[0] : steps[-1] + 1] for each in captures[layer].stacks())
        return scores, StagedRefinement(features, graphs_kept=_GRAPHS_KEPT)

    def refined(v: Variant) -> Tensor:
        scores, refinement = staged(v.layer, v.steps)
        return refinement(scores, prototypes.get(v.bank), v.settings(plan.backend))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "scores has one column")  # an image of one class
        record: Record = {
            "image": sample.name,
            "fingerprint": predictors.fingerprint(predictor, sample, truth, digest),
            "scores": {v.key: scorers[v.edges](refined(v)) for v in plan.variants},
            "masks": [],
        }
        record["software"] = {
            "maviseg": maviseg.__version__,
            "backend": choice.name_of(choice.choose(plan.backend, capture.features)),
            "dtype": predictor.precision,
        }
        base, refinement = plan.base, staged(plan.base.layer, plan.base.steps)[1]
        if "convergence" in plan.rows:
            graph = refinement.build_graph(base.settings(plan.backend))
            fused, steps = refined(replace(base, iterations=0)), experiments.ITERATIONS
            record["residuals"] = diagnostics.residuals(graph, fused, base.alpha, steps)
        if "graph" in plan.rows:
            record["graph"] = [
                diagnostics.locality(
                    refinement, v.settings(plan.backend), scorers[False].pixels_by_token
                )
                for _, v in plan.rows["graph"]
            ]
        if request.save_masks:
            shown = {"Unrefined": base.unrefined(), "Refined": base}
            predicted = {name: scorers[False].mask(refined(v)) for name, v in shown.items()}
            pictures = masks.mask_and_sheet(image, benchmark.classes, {"Truth": truth, **predicted})
            record["masks"] = folder.save_masks(sample.name, pictures)
    return record
