from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from maviseg import extras, harvesting, jobs
from maviseg.capture.capturer import require_choice
from maviseg.capture.loading import make_capturer
from maviseg.cli import console, outputs, report
from maviseg.cli.options import Bank, LeaveOut, ModelOptions, RefineOptions, with_option_groups
from maviseg.evaluation import benchmarks, experiments
from maviseg.evaluation.datasets import open_dataset
from maviseg.evaluation.run import Request, Run
from maviseg.io import files
from maviseg.prototypes import PrototypeBank


@with_option_groups
def evaluate(
    benchmark: Annotated[str, Argument(help=", ".join(benchmarks.NAMES))],
    *,
    root: Annotated[Path, Option(help="The dataset's folder, or the one above it.")],
    out: Annotated[Path, Option(help="The folder for results.json, plots and progress.")],
    backbone: ModelOptions,
    bank: Bank = None,
    harvest: Annotated[
        bool, Option("--harvest", help="First harvest a bank from the training images.")
    ] = False,
    pool: Annotated[Path | None, Option(help="Harvest from this folder instead.")] = None,
    pool_size: Annotated[int, Option(min=1, help="Images to harvest from.")] = harvesting.POOL_SIZE,
    leave_out: LeaveOut = None,
    experiment: Annotated[
        list[str] | None, Option(help=f"{', '.join(experiments.NAMES)} or all. Repeatable.")
    ] = None,
    full_vocabulary: Annotated[
        bool, Option("--full-vocabulary", help="VOC: all classes, not only those present.")
    ] = False,
    readout: Annotated[str, Option(help="nearest (the paper's) or bilinear.")] = "nearest",
    limit: Annotated[int | None, Option(min=1, help="Score only the first images.")] = None,
    refining: RefineOptions,
) -> None:
    """Score a model on one of the paper's benchmarks. Run it again to resume."""
    extras.require("eval", "matplotlib", "scipy")
    from maviseg.evaluation.plots import write_plots

    names = [
        require_choice("--experiment", name, (*experiments.NAMES, "all"))
        for name in experiment or []
    ]
    chosen = benchmarks.benchmark_named(benchmark.lower())
    outputs.require_folder(out)
    files.refuse_to_overwrite([out / "results.json"], filter(None, (bank, backbone.anchors)))
    if not bank:
        files.refuse_to_overwrite([out / "bank.safetensors"], filter(None, [backbone.anchors]))
    request = Request(
        chosen,
        open_dataset(chosen, root),
        full_vocabulary=full_vocabulary,
        bilinear=require_choice("--readout", readout, ("nearest", "bilinear")) == "bilinear",
        experiments=experiments.NAMES if "all" in names else names,
        options=refining.keywords(),
        bank=PrototypeBank.load(bank) if bank else None,
        harvest=harvest,
        pool=pool,
        pool_size=pool_size,
        leave_out=leave_out or (),
        limit=limit,
    )

    def publish(results: dict[str, Any]) -> None:
        files.write_json(out / "results.json", results)
        write_plots(results, out)
        report.print_results(results)
        console.say(f"Wrote {out / 'results.json'} and its plots")

    with jobs.launched_workers() as workers:
        run = Run(request, make_capturer(**backbone.keywords(workers.device)))
        run.execute(out, workers, publish, console.track if workers.rank == 0 else jobs.untracked)
