from typer import Exit

from maviseg.cli import console, report
from maviseg.cli.evaluate import run_and_publish
from maviseg.cli.flags import Table
from maviseg.common import extras
from maviseg.evaluation import benchmarks
from maviseg.evaluation.layouts import open_dataset
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.predictors import Predictor
from maviseg.evaluation.run_folder import RunFolder
from maviseg.io import ownership
from maviseg.pipeline.query import Query
from maviseg.runs.portable import PortableSegmenter
from maviseg.runs.runners import runner_for


def run(flags: Table) -> None:
    with runner_for(console.counting) as runner:
        extras.require("eval", "matplotlib", "scipy")
        ownership.require_folder(flags.out)
        names = dict.fromkeys(name.lower() for name in flags.names or benchmarks.NAMES)
        opened = [(b, open_dataset(b, flags.root)) for b in map(benchmarks.benchmark_named, names)]
        segmenter = PortableSegmenter.for_query(Query(), **flags.backbone.keywords())
        owner, runs = ownership.Owner.of(flags.backbone.files(), flags.overwrite), []
        for benchmark, dataset in opened:
            plan = Plan(
                Predictor(benchmark, segmenter),
                dataset,
                flags.refining.keywords(),
                harvest=flags.harvest,
                pool_size=flags.pool_size,
                # Only two benchmarks have the background words, and elsewhere "sky" is a class.
                leave_out=flags.leave_out if flags.leave_out and benchmark.has_background else (),
                limit=flags.limit,
            )
            runs.append((plan, RunFolder(flags.out / benchmark.name, plan, owner)))
        results = [run_and_publish(plan, folder, runner) for plan, folder in runs]
    console.say("\nThe main table: mIoU, pAcc and mAP")
    report.print_main_table(results)
    if any(each["unreadable"] for each in results):
        raise Exit(1)
