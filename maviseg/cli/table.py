from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from maviseg import harvesting
from maviseg.capture.default_models import with_default_model
from maviseg.capture.registry import make_capturer
from maviseg.cli import console, report
from maviseg.cli.evaluate import Limit, PoolSize, run_and_publish
from maviseg.cli.options import (
    LeaveOut,
    ModelOptions,
    Overwrite,
    RefineOptions,
    output_option,
    with_option_groups,
)
from maviseg.common import extras
from maviseg.evaluation import benchmarks
from maviseg.evaluation.datasets import open_dataset
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.predictors import WordPredictor
from maviseg.evaluation.request import Request
from maviseg.evaluation.run_folder import RunFolder
from maviseg.io import ownership
from maviseg.runs import jobs


@with_option_groups
def table(
    names: Annotated[
        list[str] | None, Argument(metavar="BENCHMARK...", help="By default, all six.")
    ] = None,
    *,
    root: Annotated[Path, Option(help="The folder that holds the datasets.")],
    out: Annotated[Path, output_option(help="The folder for each benchmark's run.")],
    backbone: ModelOptions,
    harvest: Annotated[
        bool, Option(help="Harvest a bank from each dataset's training images.")
    ] = True,
    pool_size: PoolSize = harvesting.POOL_SIZE,
    leave_out: LeaveOut = None,
    limit: Limit = None,
    overwrite: Overwrite = False,
    refining: RefineOptions,
) -> None:
    """A model's two rows of the paper's main table. Run it again to resume."""
    with jobs.launched_workers() as workers:
        extras.require("eval", "matplotlib", "scipy")
        ownership.require_folder(out)
        requests = []
        for name in dict.fromkeys(name.lower() for name in names or benchmarks.NAMES):
            benchmark = benchmarks.benchmark_named(name)
            # Only two benchmarks have the background words, and elsewhere "sky" is a class.
            left_out = leave_out if leave_out and benchmark.classes[0] == "background" else []
            request = Request(
                benchmark,
                open_dataset(benchmark, root),
                options=refining.keywords(),
                harvest=harvest,
                pool_size=pool_size,
                leave_out=left_out,
                limit=limit,
            )
            requests.append(request)
        model = with_default_model(backbone.keywords(workers.device))
        predictor = WordPredictor(make_capturer(**model))
        owner = ownership.Owner.of(backbone.files(), overwrite)
        plans = [Plan(request, predictor) for request in requests]
        runs = [(plan, RunFolder(out / plan.request.benchmark.name, plan, owner)) for plan in plans]
        results = [run_and_publish(plan, folder, workers) for plan, folder in runs]
    if published := [each for each in results if each]:
        console.say("\nThe main table: mIoU, pAcc and mAP")
        report.print_main_table(published)
        if any(each["unreadable"] for each in published):
            raise Exit(1)
