"""One evaluation: harvest if need be, score each image once in every variant, and total them."""

from typing import Any

from maviseg.evaluation import records, results
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.predictors import UnscorableError
from maviseg.evaluation.records import Record
from maviseg.evaluation.run_folder import RunFolder
from maviseg.evaluation.scoring import record_of
from maviseg.runs import jobs


def _resume(
    plan: Plan, folder: RunFolder, digest: str, progress: jobs.Progress
) -> dict[str, Record]:
    """This disk's records of the images that need no more work. Masks that go with none go."""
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


def execute(
    plan: Plan, folder: RunFolder, workers: jobs.Workers, track: jobs.Tracker
) -> dict[str, Any] | None:
    """Resumes whatever `folder` holds. The first process publishes and returns the results."""
    with jobs.progress_folder(folder.progress, plan.settings, workers) as progress:
        if plan.predictor.by_words:
            plan.predictor.segmenter.model.encode_words(plan.words)
        banks = plan.banks(folder.progress, workers, track)
        if plan.pool and workers.first:
            folder.save_bank(banks[plan.base.bank])
        digest = plan.digest_of(banks)
        scored = _resume(plan, folder, digest, progress)
        known = workers.gather(list(scored))
        done = set().union(*known)
        waiting = workers.share([sample for sample in plan.samples if sample.name not in done])
        # Only what the first process can't read for itself is sent to it.
        unsent, failures = {name: scored[name] for name in scored.keys() - set(known[0])}, []
        for sample in track(waiting, "evaluating"):
            try:
                unsent[sample.name] = record_of(plan, sample, banks, digest, folder)
                records.append(progress.stem.with_suffix(".jsonl"), unsent[sample.name])
            except UnscorableError as error:
                failures.append(str(error))
        unreadable = []
        for received, messages in workers.gather([unsent, failures]):
            scored.update(received)
            unreadable += messages
        if not workers.first:
            return None
        ordered = [scored[sample.name] for sample in plan.samples if sample.name in scored]
        folder.publish(total := results.total(plan, ordered, banks, sorted(unreadable)))
        return total
