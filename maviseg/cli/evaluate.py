from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Exit, Option

from maviseg import harvesting
from maviseg.capture.default_models import with_default_model
from maviseg.capture.registry import make_capturer
from maviseg.cli import console, report
from maviseg.cli.options import (
    Bank,
    ConceptOptions,
    Edges,
    LeaveOut,
    Masks,
    ModelOptions,
    Overwrite,
    RefineOptions,
    output_option,
    with_option_groups,
)
from maviseg.common import extras
from maviseg.common.checks import require_choice
from maviseg.core.prototypes import PrototypeBank
from maviseg.evaluation import benchmarks, experiments, interactive, resuming, run
from maviseg.evaluation.datasets import open_dataset
from maviseg.evaluation.metrics import READOUTS
from maviseg.evaluation.own import open_own
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.predictors import (
    ClickPredictor,
    ExamplePredictor,
    Predictor,
    StoredPredictor,
    WordPredictor,
)
from maviseg.evaluation.request import Request
from maviseg.evaluation.run_folder import PROGRESS, RunFolder
from maviseg.io import ownership
from maviseg.pipeline.by_example import needs_text, scores_by_example
from maviseg.pipeline.query import Query
from maviseg.pipeline.view import follows_edges
from maviseg.runs import jobs

PoolSize = Annotated[int, Option(min=1, help="Images to harvest from.")]
Limit = Annotated[int | None, Option(min=1, help="Score only the first images.")]


def run_and_publish(plan: Plan, folder: RunFolder, workers: jobs.Workers) -> dict[str, Any] | None:
    """The results, on the first process."""
    results = run.execute(plan, folder, workers, console.tracker(workers))
    if results:
        report.print_results(results, folder.earlier)
        console.say(f"Wrote {folder.results} and its plots")
        for message in results["unreadable"]:
            console.report(f"{message}. It is left out; repair it and run this again")
    return results


def _predictor(
    backbone: ModelOptions,
    device: str | None,
    captures: Path | None,
    clicks: int | None,
    request: Request,
    out: Path,
) -> Predictor:
    if captures is not None:
        if clicks or backbone != ModelOptions():
            raise ValueError(
                "--captures takes the place of a model: drop --clicks, --model and its options"
            )
        if request.bank is not None and request.bank.examples:
            raise ValueError("--captures holds scores already, so it takes no bank made from masks")
        return StoredPredictor(captures, request.dataset.samples[: request.limit])
    bank = request.bank
    text = clicks is None and needs_text(Query(bank=bank))
    keywords = with_default_model(backbone.keywords(device), text, bank)
    if clicks is None:
        capturer = make_capturer(**keywords)
        if bank is not None and scores_by_example(bank, capturer):
            return ExamplePredictor(capturer, bank)
        return WordPredictor(capturer)
    seed = keywords.pop("seed")
    predictor = ClickPredictor(make_capturer(**keywords), clicks, 4 if seed is None else seed)
    return resuming.as_it_began(predictor, request, out / PROGRESS)


@with_option_groups
def evaluate(
    context: Context,
    benchmark: Annotated[
        str, Argument(help=f"{', '.join(benchmarks.NAMES)}; or with --masks, your photographs.")
    ],
    *,
    root: Annotated[Path | None, Option(help="A benchmark's folder, or the one above it.")] = None,
    masks: Masks = None,
    words: ConceptOptions,
    out: Annotated[Path, output_option(help="The folder for results.json, plots and progress.")],
    backbone: ModelOptions,
    captures: Annotated[
        Path | None, Option(help="Score this folder's stored captures, in place of a model's.")
    ] = None,
    clicks: Annotated[
        int | None, Option(min=1, help="DINO: this many clicks a class, drawn by --seed.")
    ] = None,
    bank: Bank = None,
    harvest: Annotated[
        bool, Option("--harvest", help="First harvest a bank from the training images.")
    ] = False,
    pool: Annotated[
        Path | None, Option(help="Harvest from this folder or dataset instead.")
    ] = None,
    pool_size: PoolSize = harvesting.POOL_SIZE,
    transfer: Annotated[
        list[Path] | None,
        Option(metavar="POOL", help="Also score a bank from this pool. Repeatable."),
    ] = None,
    leave_out: LeaveOut = None,
    experiment: Annotated[
        list[str] | None,
        Option(
            help=f"The paper's {', '.join(experiments.NAMES)} or all; or interactive, in which "
            "each click mends the largest error. Repeatable."
        ),
    ] = None,
    full_vocabulary: Annotated[
        bool, Option("--full-vocabulary", help="VOC: all classes, not only those present.")
    ] = False,
    short_names: Annotated[
        bool, Option("--short-names", help="VOC: plane, table, motorcycle, pot and monitor.")
    ] = False,
    listing: Annotated[
        str, Option("--list", help="VOC: the list in ImageSets/Segmentation to score.")
    ] = "val",
    readout: Annotated[
        str, Option(help="nearest (the paper's), bilinear or edges. With --masks, as in `segment`.")
    ] = "nearest",
    edges: Edges = None,
    limit: Limit = None,
    save_masks: Annotated[
        bool,
        output_option(
            "--save-masks", help="Write each image's mask, and a sheet that compares it."
        ),
    ] = False,
    overwrite: Overwrite = False,
    refining: RefineOptions,
) -> None:
    """Score a model on your own masks, or on a benchmark. Run it again to resume."""
    with jobs.launched_workers() as workers:
        extras.require("eval", "matplotlib", "scipy")
        names = [
            require_choice("--experiment", name, (*experiments.NAMES, "all", interactive.NAME))
            for name in experiment or []
        ]
        ownership.require_folder(out)
        given, read = PrototypeBank.load(bank) if bank else None, list[Path]()
        if masks is not None:
            if root or listing != "val":
                raise ValueError("--root and --list are for benchmarks: drop them, or --masks")
            legend = words.legend()
            chosen, dataset, read = open_own(
                Path(benchmark), masks, legend, words.background, given
            )
        elif root is None or words != ConceptOptions():
            raise ValueError(
                "give a benchmark its --root, and no concepts; or give a folder of your own "
                "photographs their --masks"
            )
        else:
            chosen = benchmarks.benchmark_named(benchmark.lower())
            dataset = open_dataset(chosen, root, listing)
        said = context.get_parameter_source("readout")
        readout_given = said is not None and said.name != "DEFAULT"
        if readout_given and edges is not None:
            raise ValueError("give either --readout or --edges, not both")
        request = Request(
            chosen,
            dataset,
            full_vocabulary=full_vocabulary,
            short_names=short_names,
            readout=require_choice("--readout", readout, READOUTS),
            experiments=names,
            options=refining.keywords(),
            bank=given,
            harvest=harvest,
            pool=pool,
            pool_size=pool_size,
            transfer=transfer or (),
            leave_out=leave_out or (),
            limit=limit,
            save_masks=save_masks,
        )
        predictor = _predictor(backbone, workers.device, captures, clicks, request, out)
        if edges is not None or (masks and not readout_given):
            along = follows_edges(edges, predictor.source, given)
            request = replace(request, readout="edges" if along else "bilinear")
        plan = Plan(replace(request, bank=None) if predictor.examples else request, predictor)
        inputs = [bank, *backbone.files(), words.concepts_file, *read]
        folder = RunFolder(out, plan, ownership.Owner.of(inputs, overwrite))
        results = run_and_publish(plan, folder, workers)
    if results and results["unreadable"]:
        raise Exit(1)
