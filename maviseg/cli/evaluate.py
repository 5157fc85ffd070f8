from dataclasses import replace
from pathlib import Path
from typing import Any

from typer import Exit

from maviseg.cli import console, report
from maviseg.cli.flags import Evaluate
from maviseg.cli.options import ConceptOptions, ModelOptions, was_given
from maviseg.common import extras
from maviseg.common.checks import require_choice
from maviseg.core.prototypes import PrototypeBank
from maviseg.evaluation import experiments, records
from maviseg.evaluation.benchmarks import SHORT_NAMES, Benchmark, benchmark_named
from maviseg.evaluation.datasets import Dataset, open_own
from maviseg.evaluation.layouts import open_dataset
from maviseg.evaluation.metrics import READOUTS
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.predictors import (
    ClickPredictor,
    ExamplePredictor,
    Predictor,
    StoredPredictor,
)
from maviseg.evaluation.run import execute
from maviseg.evaluation.run_folder import PROGRESS, RunFolder
from maviseg.io import ownership, remote
from maviseg.pipeline.defaults import follows_edges, with_default_model
from maviseg.pipeline.query import Query
from maviseg.runs.jobs import Runner
from maviseg.runs.portable import PortableSegmenter
from maviseg.runs.runners import runner_for


def run_and_publish(plan: Plan, folder: RunFolder, runner: Runner) -> dict[str, Any]:
    results = execute(plan, folder, runner)
    report.print_results(results, folder.earlier)
    console.say(f"Wrote {folder.results} and its plots")
    for message in results["unreadable"]:
        console.report(f"{message}. It is left out; repair it and run this again")
    return results


def _open(flags: Evaluate, bank: PrototypeBank | None) -> tuple[Benchmark, Dataset, list[Path]]:
    """With the user's own files that are read."""
    words, read = flags.words, list[Path]()
    if flags.masks is not None:
        if flags.root or flags.listing != "val":
            raise ValueError("--root and --list are for benchmarks: drop them, or --masks")
        own = Path(flags.benchmark), flags.masks, words.class_list(), words.background, bank
        benchmark, dataset, read = open_own(*own)
    elif flags.root is None or words != ConceptOptions():
        raise ValueError(
            "give a benchmark its --root, and no concepts; or give a folder of your own "
            "photographs their --masks"
        )
    else:
        benchmark = benchmark_named(flags.benchmark.lower())
        dataset = open_dataset(benchmark, flags.root, flags.listing)
    if flags.short_names:
        if benchmark.name != "voc":
            raise ValueError(f"--short-names is for voc, not {benchmark.name}")
        benchmark = replace(benchmark, words=SHORT_NAMES)
    return (
        replace(benchmark, present_only=False) if flags.full_vocabulary else benchmark,
        dataset,
        read,
    )


def _predictor(
    flags: Evaluate, benchmark: Benchmark, dataset: Dataset, bank: PrototypeBank | None, device: Any
) -> Predictor:
    if flags.captures is not None:
        if flags.clicks or flags.backbone != ModelOptions():
            raise ValueError(
                "--captures takes the place of a model: drop --clicks, --model and its options"
            )
        if bank is not None and bank.examples:
            raise ValueError("--captures holds scores already, so it takes no bank made from masks")
        return StoredPredictor(benchmark, flags.captures, dataset.samples[: flags.limit])
    keywords = flags.backbone.keywords() | flags.apart.keywords() | {"here": device}
    if flags.clicks is None:
        segmenter = PortableSegmenter.for_query(query := Query(bank=bank), **keywords)
        if bank is not None and query.by_example(segmenter.model):
            return ExamplePredictor(benchmark, segmenter, bank)
        return Predictor(benchmark, segmenter)
    seed = keywords.pop("seed")
    segmenter = PortableSegmenter(**with_default_model(keywords, text=False))
    predictor = ClickPredictor(benchmark, segmenter, flags.clicks, 4 if seed is None else seed)
    records.go_on_as_begun(predictor, dataset.samples, flags.out / PROGRESS)
    return predictor


def run(flags: Evaluate) -> None:
    with runner_for(
        console.counting, flags.cluster.ray, flags.cluster.workers, flags.backbone.device
    ) as runner:
        extras.require("eval", "matplotlib", "scipy")
        known = *experiments.NAMES, "all", experiments.INTERACTIVE
        names = [require_choice("--experiment", name, known) for name in flags.experiment or []]
        ownership.require_folder(flags.out)
        remote.require_local("a dataset", flags.root, flags.masks)
        bank = PrototypeBank.load(flags.bank) if flags.bank else None
        benchmark, dataset, read = _open(flags, bank)
        readout = require_choice("--readout", flags.readout, READOUTS)
        said = was_given(flags.context, "readout")
        if said and flags.edges is not None:
            raise ValueError("give either --readout or --edges, not both")
        predictor = _predictor(flags, benchmark, dataset, bank, runner.device)
        if flags.edges is not None or ((flags.masks or flags.apart.objects) and not said):
            readout = "edges" if follows_edges(predictor.source, flags.edges) else "bilinear"
        plan = Plan(
            predictor,
            dataset,
            flags.refining.keywords(),
            readout=readout,
            experiment_names=names,
            bank=None if predictor.examples else bank,
            harvest=flags.harvest,
            pool_folder=flags.pool,
            pool_size=flags.pool_size,
            transfer=flags.transfer or (),
            leave_out=flags.leave_out or (),
            limit=flags.limit,
            save_masks=flags.save_masks,
            objects=bool(flags.apart.keywords()),
            min_score=flags.apart.min_score,
        )
        inputs = [flags.bank, *flags.backbone.files(), flags.words.concepts_file, *read]
        folder = RunFolder(flags.out, plan, ownership.Owner.of(inputs, flags.overwrite))
        results = run_and_publish(plan, folder, runner)
    if results["unreadable"]:
        raise Exit(1)
