"""Scoring one image in every variant of a plan."""

import functools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

import maviseg
from maviseg.backends import choice
from maviseg.common.arrays import with_timesteps
from maviseg.core.objects import Object
from maviseg.core.staged import StagedRefinement
from maviseg.evaluation import clicks, experiments, mask_ap
from maviseg.evaluation.experiments import INTERACTIVE, Variant
from maviseg.evaluation.metrics import Scorer
from maviseg.evaluation.plan import Banks, Plan
from maviseg.evaluation.predictors import Case, ClickPredictor, UnscorableError
from maviseg.evaluation.records import Record
from maviseg.io.images import Photograph, UnreadableImageError
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.query import Query
from maviseg.pipeline.scores import Scores
from maviseg.pipeline.segmentation import Segmentation
from maviseg.runs.jobs import Failure, Input, Job, Packed, Task
from maviseg.runs.photographs import photograph_in

TrueObjects = Sequence[tuple[int, Object]] | None

# Enough for all that the sweeps build, which the experiment on the graph then looks at.
_GRAPHS_KEPT = len(experiments.SWEEPS["neighbors"]) + len(experiments.SWEEPS["bandwidth_rank"]) + 1


def _curve(
    plan: Plan, ready: PreparedImage, truth: np.ndarray, banks: Banks
) -> clicks.Curve | None:
    """Of clicks on the largest class. A model that is given words starts from that one's name."""
    if (label := clicks.largest_class(truth, plan.benchmark.has_background)) is None:
        return None
    name, concepts = plan.benchmark.classes[label], None
    if plan.predictor.by_words:
        vocabulary, labels = plan.predictor.vocabulary()
        name = vocabulary.names[labels.index(label)]
        concepts = {name: vocabulary.classes[name]}
    edges, settings = plan.readout == "edges", plan.base.settings(plan.backend)

    def segment(so_far: Sequence[clicks.SimulatedClick]) -> np.ndarray:
        if not (so_far or concepts):
            return np.zeros(truth.shape, bool)
        query = Query(concepts, clicks.by_class(so_far, name), True, banks.get(plan.base.bank))
        return ready.segment(query, edges, **settings).labels > 0

    return clicks.curve_of(segment, truth, label)


def _objects(
    plan: Plan, true: Sequence[tuple[int, Object]], result: Segmentation, labels: Sequence[int]
) -> dict[str, Any]:
    known, shape = plan.benchmark.label_of_native_id, result.objects.shape
    found = ((labels[result.classes.index(each.name)], each) for each in result.objects)
    return {
        "true": mask_ap.entries(((known[n], each) for n, each in true if n in known), shape),
        "found": mask_ap.entries(found, shape),
    }


def _record_of(
    plan: Plan, case: Case, true: TrueObjects, banks: Banks, digest: str
) -> tuple[Record, Sequence[Image.Image]]:
    classes, predictor, base = plan.benchmark.classes, plan.predictor, plan.base
    photograph, truth, pictures = case.photograph, case.truth, list[Image.Image]()
    how = {"reused": INTERACTIVE in plan.rows, "by_layer": "layers" in plan.rows}
    ready, query, labels = predictor.ask(case, **how)

    @functools.cache
    def staged(layer: int | None, steps: tuple[int, ...]) -> tuple[Scores, StagedRefinement]:
        scores = predictor.adjusted(ready.scores(query, layer))
        span = slice(steps[0], steps[-1] + 1)
        found = None if scores.found is None else with_timesteps(scores.values)[span]
        features = choice.placed_for(plan.backend, with_timesteps(scores.features)[span])
        refinement = StagedRefinement(features, graphs_kept=_GRAPHS_KEPT)
        return replace(scores, found=found, features=features), refinement

    def refined(v: Variant) -> Tensor:
        scores, refinement = staged(v.layer, v.steps)
        return replace(scores, bank=banks.get(v.bank)).refined(v.settings(plan.backend), refinement)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "scores has one column")  # an image of one class
        warnings.filterwarnings("ignore", "bank has none of these")  # all keep their text scores
        scores, refinement = staged(base.layer, base.steps)
        clicked = isinstance(predictor, ClickPredictor)
        scorers = {
            edges: Scorer(truth, scores, labels, len(classes), readout, photograph, clicked)
            for edges, readout in ((False, plan.readout), (True, "edges"))
            if any(variant.edges == edges for variant in plan.variants)
        }
        record: Record = {
            "image": case.name,
            "fingerprint": predictor.fingerprint((each.data for each in case.files), truth, digest),
            "scores": {v.key: scorers[v.edges](refined(v)) for v in plan.variants},
            "masks": [],
            "software": {
                "maviseg": maviseg.__version__,
                "backend": choice.name_of(choice.choose(plan.backend, refinement.features)),
                "dtype": predictor.precision,
            },
        }
        apart = None
        if plan.objects:
            asked = replace(query, bank=query.bank or banks.get(base.bank), objects=True)
            apart = ready.segment(asked, plan.readout == "edges", **base.settings(plan.backend))
            record["scores"][base.key] |= scorers[False].counted(apart.labels)
        if true is not None:
            result = apart or scorers[False].result(refined(base))
            record["objects"] = _objects(plan, true, result, labels)
        if "convergence" in plan.rows:
            graph = refinement.build_graph(base.settings(plan.backend))
            fused, steps = refined(replace(base, iterations=0)), experiments.ITERATIONS
            record["residuals"] = experiments.residuals(graph, fused, base.alpha, steps)
        if "graph" in plan.rows:
            pixels = scorers[False].pixels_by_token
            record["graph"] = [
                experiments.locality(refinement, v.settings(plan.backend), pixels)
                for _, v in plan.rows["graph"]
            ]
        if INTERACTIVE in plan.rows:
            record[INTERACTIVE] = _curve(plan, ready, truth, banks)
        if plan.save_masks:
            from maviseg.evaluation.plots import mask_and_sheet

            shown = {"Unrefined": base.unrefined(), "Refined": base}
            predicted = {name: scorers[False].mask(refined(v)) for name, v in shown.items()}
            if apart:
                predicted["Refined"] = np.array(labels)[apart.labels]
            pictures += mask_and_sheet(photograph.image, classes, {"Truth": truth, **predicted})
    return record, pictures


def task_of(plan: Plan, number: int) -> Task:
    """The truth goes along, since its readers are many, and some need the whole dataset."""
    sample = plan.samples[number]
    truth, true = sample.truth(plan.benchmark), sample.objects()
    true = true and [(label, each.packed(truth.shape)) for label, each in true]
    told = sample.name, sample.upright, Packed(truth), true
    return Task(number, tuple(plan.predictor.inputs_of(sample)), told)


@dataclass
class Scoring(Job):
    """It gives a record, and the pictures to save for it. `digest` is the banks'."""

    plan: Plan
    banks: Banks
    digest: str
    _has_words = False

    def __call__(self, one: Input) -> tuple[Record, Sequence[Image.Image]] | Failure:
        (name, upright, packed, true), predictor = one.extra, self.plan.predictor
        if predictor.by_words and not self._has_words:
            predictor.segmenter.model.encode_words(self.plan.words)  # all at once is quicker
            self._has_words = True
        try:
            image, truth = photograph_in(one.files[0], not upright).image, packed()
            if truth.shape != image.size[::-1]:
                sizes = f"{image.size}, but its annotation is {truth.shape[::-1]}"
                raise UnscorableError(f"{one.files[0].name} is {sizes}")
            case = Case(name, Photograph(image), truth, one.files)
            return _record_of(self.plan, case, true, self.banks, self.digest)
        except (UnreadableImageError, UnscorableError) as error:
            return Failure(str(error))
