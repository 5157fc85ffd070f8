"""Which of an earlier attempt's records and masks still hold."""

import warnings
from collections.abc import Sequence

from maviseg.evaluation import predictors, records
from maviseg.evaluation.datasets import Sample
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.records import Record
from maviseg.evaluation.run_folder import RunFolder
from maviseg.harvesting.job import version_1_digest
from maviseg.runs import jobs


def _trusts_version_1(plan: Plan, settings: jobs.Settings) -> bool:
    pool = version_1_digest(plan.pool) if plan.pool else None
    trusted = bool(settings) and (settings["bank"] or {}).get("pool") == pool
    if trusted and settings["samples"] != version_1_digest([s.image for s in plan.samples]):
        warnings.warn(
            "this run began in a format that can't tell which photographs have changed since, "
            "and some have. Its records are kept wherever the ground truth still agrees",
            stacklevel=2,
        )
    return trusted


def _current(
    plan: Plan, sample: Sample, stored: Sequence[Record], digest: str, trusted: bool
) -> list[Record]:
    """Those records whose files, ground truth and banks are unchanged."""
    try:
        truth = sample.truth(plan.request.benchmark)
        fingerprint = predictors.fingerprint(plan.subject, sample, truth, digest)
    except (OSError, ValueError):
        return []  # scoring it will say what is wrong
    # Once an image has a fingerprinted record, an older one no longer counts.
    if newer := [record for record in stored if "fingerprint" in record]:
        return [record for record in newer if record["fingerprint"] == fingerprint]
    return [record for record in stored if trusted and records.counts_this_truth(record, truth)]


def resume(
    plan: Plan, folder: RunFolder, digest: str, version_1: jobs.Settings
) -> dict[str, Record]:
    """This disk's records of the images that need no more work. `digest` is the banks'.

    Masks that go with no record are removed.
    """
    stored, trusted = records.read_all(folder.progress), _trusts_version_1(plan, version_1)
    wanted, done = {sample.name for sample in plan.samples}, {}
    for sample in plan.request.dataset.samples:
        valid = stored.get(sample.name, [])
        if valid and sample.name in wanted:
            valid = _current(plan, sample, valid, digest, trusted)
        has_masks = folder.keep_masks_of(sample.name, valid)
        if valid and sample.name in wanted and (has_masks or not plan.request.save_masks):
            done[sample.name] = valid[-1]
    return done
