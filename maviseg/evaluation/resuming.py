"""Which of an earlier attempt's records and masks still hold."""

from collections.abc import Sequence

from maviseg.evaluation import predictors, records
from maviseg.evaluation.benchmarks import VOID
from maviseg.evaluation.datasets import Sample
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.records import Record
from maviseg.evaluation.run_folder import RunFolder
from maviseg.io import older_releases


def _current(
    plan: Plan, sample: Sample, stored: Sequence[Record], digest: str, trusted: bool
) -> list[Record]:
    """Those records whose files, ground truth and banks are unchanged."""
    try:
        truth = sample.truth(plan.request.benchmark)
        fingerprint = predictors.fingerprint(plan.predictor, sample, truth, digest)
    except (OSError, ValueError):
        return []  # scoring it will say what is wrong
    # Once an image has a fingerprinted record, an older one no longer counts.
    if newer := [record for record in stored if "fingerprint" in record]:
        return [record for record in newer if record["fingerprint"] == fingerprint]
    return [
        record
        for record in stored
        if trusted and older_releases.counts_this_truth(record, truth[truth != VOID])
    ]


def resume(
    plan: Plan, folder: RunFolder, digest: str, version_1: older_releases.Version1
) -> dict[str, Record]:
    """This disk's records of the images that need no more work. `digest` is the banks'.

    Masks that go with no record are removed.
    """
    stored = records.read_all(folder.progress)
    trusted = version_1.trusts_records(plan.pool, [sample.image for sample in plan.samples])
    wanted, done = {sample.name for sample in plan.samples}, {}
    for sample in plan.request.dataset.samples:
        valid = stored.get(sample.name, [])
        if valid and sample.name in wanted:
            valid = _current(plan, sample, valid, digest, trusted)
        has_masks = folder.keep_masks_of(sample.name, valid)
        if valid and sample.name in wanted and (has_masks or not plan.request.save_masks):
            done[sample.name] = valid[-1]
    return done
