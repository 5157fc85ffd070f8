"""One image's record: every variant of a plan, against its ground truth."""

import warnings

from torch import Tensor

import maviseg
from maviseg.backends import choice
from maviseg.evaluation import experiments, masks, predictors
from maviseg.evaluation.banks import Banks
from maviseg.evaluation.datasets import Sample
from maviseg.evaluation.experiments import Variant
from maviseg.evaluation.image_trial import ImageTrial
from maviseg.evaluation.metrics import Scorer
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.records import Record
from maviseg.evaluation.run_folder import RunFolder


def score(plan: Plan, sample: Sample, banks: Banks, digest: str, folder: RunFolder) -> Record:
    """`digest` is the banks'."""
    request, benchmark, subject = plan.request, plan.request.benchmark, plan.subject
    try:
        image, truth = sample.read(benchmark)
    except ValueError as error:
        raise predictors.UnscorableError(str(error)) from error
    captures, vocabulary, labels, clicks = subject.read(request, sample, image, truth)
    trial, capture = ImageTrial(captures, banks, plan.backend), captures[None]
    scorers = {
        edges: Scorer(
            truth,
            capture.grid,
            len(benchmark.classes),
            "edges" if edges else request.readout,
            image,
            clicks is not None,
            clicks,
        )
        for edges in {variant.edges for variant in plan.variants}
    }
    scorer = scorers[False]

    def class_scores(variant: Variant) -> Tensor:
        scores = vocabulary.class_scores(trial.field(variant), vocabulary.words)
        return clicks.lifted(scores) if clicks else scores

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "scores has one column")  # an image of one class
        record: Record = {
            "image": sample.name,
            "fingerprint": predictors.fingerprint(subject, sample, truth, digest),
            "scores": {v.key: scorers[v.edges](class_scores(v), labels) for v in plan.variants},
            "masks": [],
        }
    record["software"] = {
        "maviseg": maviseg.__version__,
        "backend": choice.name_of(choice.choose(plan.backend, capture.features)),
        "dtype": subject.precision,
    }
    if "convergence" in plan.rows:
        record["residuals"] = trial.residuals(plan.base, experiments.ITERATIONS)
    if "graph" in plan.rows:
        record["graph"] = [trial.locality(v, scorer.pixels_by_token) for _, v in plan.rows["graph"]]
    if request.save_masks:
        shown = {"Unrefined": plan.base.unrefined(), "Refined": plan.base}
        predicted = {name: scorer.mask(class_scores(v), labels) for name, v in shown.items()}
        pictures = masks.mask_and_sheet(image, benchmark.classes, {"Truth": truth, **predicted})
        record["masks"] = folder.save_masks(sample.name, pictures)
    return record
