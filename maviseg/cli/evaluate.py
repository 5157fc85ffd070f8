from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from maviseg import harvesting
from maviseg.capture.default_models import with_default_model
from maviseg.capture.registry import make_capturer
from maviseg.cli import console, report
from maviseg.cli.options import (
    Bank,
    LeaveOut,
    ModelOptions,
    Overwrite,
    RefineOptions,
    output_option,
    with_option_groups,
)
from maviseg.common import extras
from maviseg.common.checks import require_choice
from maviseg.core.prototypes import PrototypeBank
from maviseg.evaluation import benchmarks, experiments, run
from maviseg.evaluation.datasets import open_dataset
from maviseg.evaluation.metrics import READOUTS
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.predictors import ClickPredictor, Predictor, StoredPredictor, WordPredictor
from maviseg.evaluation.request import Request
from maviseg.evaluation.run_folder import RunFolder
from maviseg.io import ownership
from maviseg.runs import jobs

PoolSize = Annotated[int, Option(min=1, help="Images to harvest from.")]
Limit = Annotated[int | None, Option(min=1, help="Score only the first images.")]


def run_and_publish(plan: Plan, folder: RunFolder, workers: jobs.Workers) -> dict[str, Any] | None:
    """The results, on the first process."""
    results = run.execute(plan, folder, workers, console.tracker(workers))
    if results:
        report.print_results(results)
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
) -> Predictor:
    if captures is not None:
        if clicks or backbone != ModelOptions():
            raise ValueError(
                "--captures takes the place of a model: drop --clicks, --model and its options"
            )
        return StoredPredictor(captures, request.dataset.samples[: request.limit])
    keywords = with_default_model(backbone.keywords(device), clicks is not None)
    if clicks is None:
        return WordPredictor(make_capturer(**keywords))
    seed = keywords.pop("seed")
    return ClickPredictor(make_capturer(**keywords), clicks, 4 if seed is None else seed)


@with_option_groups
def evaluate(
    benchmark: Annotated[str, Argument(help=", ".join(benchmarks.NAMES))],
    *,
    root: Annotated[Path, Option(help="The dataset's folder, or the one above it.")],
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
        list[str] | None, Option(help=f"{', '.join(experiments.NAMES)} or all. Repeatable.")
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
    readout: Annotated[str, Option(help="nearest (the paper's), bilinear or edges.")] = "nearest",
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
    """Score a model on one of the paper's benchmarks. Run it again to resume."""
    with jobs.launched_workers() as workers:
        extras.require("eval", "matplotlib", "scipy")
        names = [
            require_choice("--experiment", name, (*experiments.NAMES, "all"))
            for name in experiment or []
        ]
        chosen = benchmarks.benchmark_named(benchmark.lower())
        ownership.require_folder(out)
        request = Request(
            chosen,
            open_dataset(chosen, root, listing),
            full_vocabulary=full_vocabulary,
            short_names=short_names,
            readout=require_choice("--readout", readout, READOUTS),
            experiments=names,
            options=refining.keywords(),
            bank=PrototypeBank.load(bank) if bank else None,
            harvest=harvest,
            pool=pool,
            pool_size=pool_size,
            transfer=transfer or (),
            leave_out=leave_out or (),
            limit=limit,
            save_masks=save_masks,
        )
        predictor = _predictor(backbone, workers.device, captures, clicks, request)
        plan = Plan(request, predictor)
        folder = RunFolder(out, plan, ownership.Owner.of([bank, *backbone.files()], overwrite))
        results = run_and_publish(plan, folder, workers)
    if results and results["unreadable"]:
        raise Exit(1)
