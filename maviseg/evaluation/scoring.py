"""One image's record: every variant of a plan, against its ground truth."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from PIL import Image
from torch import Tensor

import maviseg
from maviseg.backends import choice
from maviseg.core.staged import StagedRefinement
from maviseg.evaluation import diagnostics, experiments, interactive, masks, predictors
from maviseg.evaluation.banks import Banks
from maviseg.evaluation.datasets import Sample
from maviseg.evaluation.experiments import Variant
from maviseg.evaluation.metrics import Scorer
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.records import Record
from maviseg.evaluation.run_folder import RunFolder
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.view import View

# Enough for all that the sweeps build, which the experiment on the graph then looks at.
_GRAPHS_KEPT = len(experiments.SWEEPS["neighbors"]) + len(experiments.SWEEPS["bandwidth_rank"]) + 1


def _curve(
    plan: Plan, image: Image.Image, truth: np.ndarray, view: View | None, banks: Banks
) -> interactive.Curve | None:
    """Of clicks on the largest class. A model that is given words starts from that one's name."""
    request, capturer = plan.request, plan.predictor.capturer
    label = interactive.largest_class(truth, request.benchmark.classes[0] == "background")
    if label is None:
        return None
    name, concepts = request.benchmark.classes[label], None
    if capturer is not None:
        vocabulary, labels = plan.predictor.vocabulary(request)
        name, view = vocabulary.names[labels.index(label)], capturer.view(image)
        concepts = {name: vocabulary.classes[name]}
    assert view is not None
    bank = banks[plan.base.bank] if plan.base.bank else None
    options = plan.base.settings(plan.backend)
    ready = PreparedImage(image, lambda _: view, bank, request.readout == "edges", options)

    def segment(clicks: Sequence[interactive.Click]) -> np.ndarray:
        if not (clicks or concepts):
            return np.zeros(truth.shape, bool)
        return (
            ready(concepts, clicks=interactive.by_class(clicks, name), background=True).labels > 0
        )

    return interactive.curve_of(segment, truth, label)


def score(plan: Plan, sample: Sample, banks: Banks, digest: str, folder: RunFolder) -> Record:
    """`digest` is the banks'."""
    request, benchmark, predictor = plan.request, plan.request.benchmark, plan.predictor
    try:
        image, truth = sample.read(benchmark)
    except ValueError as error:
        raise predictors.UnscorableError(str(error)) from error
    captures, labeller, labels, fit, view = predictor.read(request, sample, image, truth)
    capture = captures[None]
    scorers = {
        edges: Scorer(
            truth,
            labeller,
            labels,
            len(benchmark.classes),
            "edges" if edges else request.readout,
            image,
            boundary=isinstance(predictor, predictors.ClickPredictor),
        )
        for edges in {variant.edges for variant in plan.variants}
    }
    placed = choice.placed_for(plan.backend, capture.features)
    # An image may hold none of a bank's concepts; all then keep their text scores.
    prototypes = {
        name: bank.rows_for(capture.concepts).to(placed.device) for name, bank in banks.items()
    }

    @functools.cache
    def staged(layer: int | None, steps: tuple[int, ...]) -> tuple[Tensor, StagedRefinement]:
        scores, features = (each[steps[0] : steps[-1] + 1] for each in captures[layer].stacks())
        return scores, StagedRefinement(features.to(placed.device), graphs_kept=_GRAPHS_KEPT)

    def refined(v: Variant) -> Tensor:
        scores, refinement = staged(v.layer, v.steps)
        if fit:
            return fit(refinement, v.settings(plan.backend))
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
            "backend": choice.name_of(choice.choose(plan.backend, placed)),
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
        if interactive.NAME in plan.rows:
            record[interactive.NAME] = _curve(plan, image, truth, view, banks)
        if request.save_masks:
            shown = {"Unrefined": base.unrefined(), "Refined": base}
            predicted = {name: scorers[False].mask(refined(v)) for name, v in shown.items()}
            pictures = masks.mask_and_sheet(image, benchmark.classes, {"Truth": truth, **predicted})
            record["masks"] = folder.save_masks(sample.name, pictures)
    return record
