from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from maviseg import extras, harvesting, jobs
from maviseg.capture.capturer import require_choice
from maviseg.capture.loading.models import make_capturer
from maviseg.cli import console, outputs, report
from maviseg.cli.options import (
    Bank,
    LeaveOut,
    ModelOptions,
    Overwrite,
    RefineOptions,
    with_option_groups,
)
from maviseg.evaluation import benchmarks, experiments, masks
from maviseg.evaluation.datasets import open_dataset
from maviseg.evaluation.metrics import READOUTS
from maviseg.evaluation.request import Request
from maviseg.evaluation.run import BANK_FILE, Run
from maviseg.evaluation.subjects import ClickSubject, ModelSubject, StoredSubject, Subject
from maviseg.io import files, ownership
from maviseg.prototypes import PrototypeBank

PoolSize = Annotated[int, Option(min=1, help="Images to harvest from.")]
Limit = Annotated[int | None, Option(min=1, help="Score only the first images.")]


def require_own_folder(out: Path, run: Run, overwrite: bool) -> None:
    """Whatever the run will write must be absent, or be from an earlier attempt at it."""
    earlier = ownership.our_json(out / "results.json", "maviseg.results")
    resumed = (out / "progress/settings.json").is_file()
    same = resumed or (earlier is not None and run.repeats(earlier))
    ownership.require_replaceable(out / "results.json", same and earlier, overwrite)
    for plot in (out / f"{name}.png" for name in ("per_class", *run.rows)):
        drawn = ownership.software_of(plot).startswith(("maviseg plot", "Matplotlib"))
        ownership.require_replaceable(plot, same and drawn, overwrite)
    if run.harvests:
        stored = ownership.our_tensors(out / BANK_FILE, "bank")
        # Only `harvest` and `merge` mark a bank with its origin.
        ownership.require_replaceable(
            out / BANK_FILE, same and stored and "origin" not in stored, overwrite
        )
    for path in (
        p for s in run.samples for p in masks.paths(out, s.name) if run.request.save_masks
    ):
        ownership.require_replaceable(path, same and ownership.is_our_picture(path), overwrite)


def run_and_publish(run: Run, out: Path, workers: jobs.Workers) -> dict[str, Any]:
    """The results, on the first process; on the others, nothing."""
    from maviseg.evaluation.plots import write_plots

    published: dict[str, Any] = {}

    def publish(results: dict[str, Any]) -> None:
        published.update(results)
        files.write_json(out / "results.json", results)
        write_plots(results, out)
        report.print_results(results)
        console.say(f"Wrote {out / 'results.json'} and its plots")
        for message in results["unreadable"]:
            console.complain(f"error: {message}. It is left out; repair it and run this again")

    run.execute(out, workers, publish, console.track if workers.first else jobs.untracked)
    return published


def _subject(
    backbone: ModelOptions,
    device: str | None,
    captures: Path | None,
    clicks: int | None,
    request: Request,
) -> Subject:
    if captures is not None:
        if clicks or backbone != ModelOptions():
            raise ValueError(
                "--captures takes the place of a model: drop --clicks, --model and its options"
            )
        return StoredSubject(captures, request.dataset.samples[: request.limit])
    keywords = backbone.keywords(device)
    if clicks is None:
        return ModelSubject(make_capturer(**keywords))
    seed = keywords.pop("seed")
    return ClickSubject(make_capturer(**keywords), clicks, 4 if seed is None else seed)


@with_option_groups
def evaluate(
    benchmark: Annotated[str, Argument(help=", ".join(benchmarks.NAMES))],
    *,
    root: Annotated[Path, Option(help="The dataset's folder, or the one above it.")],
    out: Annotated[Path, Option(help="The folder for results.json, plots and progress.")],
    backbone: ModelOptions,
    captures: Annotated[
        Path | None, Option(help="Score this folder's stored captures, in place of a model's.")
    ] = None,
    clicks: Annotated[
        int | None, Option(min=1, help="DINO: this many clicks a class, from the ground truth.")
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
    readout: Annotated[str, Option(help="nearest (the paper's), bilinear or edges.")] = "nearest",
    limit: Limit = None,
    save_masks: Annotated[
        bool, Option("--save-masks", help="Write each image's mask, and a sheet that compares it.")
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
        outputs.require_folder(out)
        written = [out / "results.json", *([] if bank else [out / BANK_FILE])]
        ownership.refuse_inputs(written, filter(None, (bank, backbone.anchors)))
        request = Request(
            chosen,
            open_dataset(chosen, root),
            full_vocabulary=full_vocabulary,
            short_names=short_names,
            readout=require_choice("--readout", readout, READOUTS),
            experiments=experiments.NAMES if "all" in names else names,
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
        run = Run(request, _subject(backbone, workers.device, captures, clicks, request))
        require_own_folder(out, run, overwrite)
        if run_and_publish(run, out, workers).get("unreadable"):
            raise Exit(1)
