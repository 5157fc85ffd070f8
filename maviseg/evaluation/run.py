"""One evaluation: harvest if need be, score each image once in every variant, and total them."""

from collections.abc import Iterator
from typing import Any

from maviseg.evaluation import records, results
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.records import Record
from maviseg.evaluation.run_folder import RunFolder
from maviseg.evaluation.scoring import Scoring, task_of
from maviseg.runs.jobs import Failure, Runner, Task
from maviseg.runs.progress import Progress, progress_folder


def _resume(plan: Plan, folder: RunFolder, digest: str, progress: Progress) -> dict[str, Record]:
    """The records of the images that need no more work. Masks that go with none go."""
    stored = records.read_all(folder.progress)
    trusted = progress.version_1.trusts_records(plan.pool, [each.image for each in plan.samples])
    wanted, done = {sample.name for sample in plan.samples}, {}
    for sample in plan.dataset.samples:
        valid = stored.get(sample.name, [])
        if valid and sample.name in wanted:
            valid = records.current(plan.predictor, sample, valid, digest, trusted)
        has_masks = folder.keep_masks_of(sample.name, valid)
        if valid and sample.name in wanted and (has_masks or not plan.save_masks):
            done[sample.name] = valid[-1]
    return done


def execute(plan: Plan, folder: RunFolder, runner: Runner) -> dict[str, Any]:
    """Resumes whatever `folder` holds, and publishes the results."""
    unreadable: list[str] = []

    def tasks() -> Iterator[Task]:
        for number, sample in enumerate(plan.samples):
            try:
                yield from () if sample.name in scored else [task_of(plan, number)]
            except ValueError as error:
                unreadable.append(str(error))
                advance(1)

    with progress_folder(folder.progress, plan.settings) as progress:
        banks = plan.banks(folder.progress, runner)
        if plan.pool:
            folder.save_bank(banks[plan.base.bank])
        scored = _resume(plan, folder, digest := plan.digest_of(banks), progress)
        with runner.counting("evaluating", len(plan.samples) - len(scored)) as advance:
            for number, result in runner.map(Scoring(plan, banks, digest), tasks()):
                if isinstance(result, Failure):
                    unreadable.append(result.message)
                else:
                    (record, pictures), name = result, plan.samples[number].name
                    record["masks"] = folder.save_masks(name, pictures) if pictures else []
                    records.append(progress.stem.with_suffix(".jsonl"), record)
                    scored[name] = record
                advance(1)
        ordered = [scored[sample.name] for sample in plan.samples if sample.name in scored]
        folder.publish(total := results.total(plan, ordered, banks, sorted(unreadable)))
        return total
