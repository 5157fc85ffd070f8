"""One evaluation run: harvest if need be, score each image once, and total the results."""

from collections.abc import Mapping
from typing import Any

from maviseg.evaluation import records, results
from maviseg.evaluation.banks import Banks, banks_for
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.predictors import UnscorableError
from maviseg.evaluation.records import Record
from maviseg.evaluation.resuming import digest_of_banks, resume
from maviseg.evaluation.run_folder import RunFolder
from maviseg.evaluation.scoring import score
from maviseg.runs import jobs


def _total(
    plan: Plan, scored: Mapping[str, Record], banks: Banks, unreadable: list[str]
) -> dict[str, Any]:
    if not scored:
        raise ValueError(f"no image could be scored; the first: {unreadable[0]}")
    settings = {
        **plan.settings,
        "examples": plan.predictor.examples,
        "dtype": plan.predictor.precision,
    }
    if settings["bank"]:
        origin = "another pool" if plan.request.pool else "training images"
        details = {
            "images": banks[plan.base.bank].images,
            "from": origin if plan.pool else "a file",
        }
        settings["bank"] = settings["bank"] | details
    ordered = [scored[sample.name] for sample in plan.samples if sample.name in scored]
    return results.total(
        plan.request.benchmark, settings, plan.base, plan.rows, ordered, banks, unreadable
    )


def execute(
    plan: Plan, folder: RunFolder, workers: jobs.Workers, track: jobs.Tracker
) -> dict[str, Any] | None:
    """Resumes whatever `folder` holds. The first process publishes and returns the results."""
    with jobs.progress_folder(folder.progress, plan.settings, workers) as progress:
        if plan.predictor.capturer is not None:
            plan.predictor.capturer.encode_words(plan.words)
        banks = banks_for(plan, folder.progress, workers, track)
        if plan.pool and workers.first:
            folder.save_bank(banks[plan.base.bank])
        digest = digest_of_banks(plan.request, banks, plan.words)
        scored = resume(plan, folder, digest, progress.version_1)
        known = workers.gather(list(scored))
        done = set().union(*known)
        waiting = workers.share([sample for sample in plan.samples if sample.name not in done])
        # Only what the first process can't read for itself is sent to it.
        unsent, failures = {name: scored[name] for name in scored.keys() - set(known[0])}, []
        for sample in track(waiting, "evaluating"):
            try:
                unsent[sample.name] = score(plan, sample, banks, digest, folder)
                records.append(progress.stem.with_suffix(".jsonl"), unsent[sample.name])
            except UnscorableError as error:
                failures.append(str(error))
        unreadable = []
        for received, messages in workers.gather([unsent, failures]):
            scored.update(received)
            unreadable += messages
        if not workers.first:
            return None
        folder.publish(total := _total(plan, scored, banks, sorted(unreadable)))
        return total
