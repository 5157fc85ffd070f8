"""Which of an earlier attempt's records and masks still hold."""

import contextlib
import warnings
from collections.abc import Sequence
from pathlib import Path

from maviseg.core.prototypes import digest_of_bank
from maviseg.evaluation import predictors, records
from maviseg.evaluation.banks import Banks
from maviseg.evaluation.benchmarks import OWN, VOID
from maviseg.evaluation.datasets import Sample
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.predictors import ClickPredictor
from maviseg.evaluation.records import Record
from maviseg.evaluation.request import Request
from maviseg.evaluation.run_folder import RunFolder
from maviseg.io import older_releases


def digest_of_banks(request: Request, banks: Banks, words: Sequence[str]) -> str:
    digest = ascii(sorted((str(key), digest_of_bank(bank)) for key, bank in banks.items()))
    if request.benchmark.name == OWN:  # its classes may change between attempts
        digest += ascii((request.benchmark.classes, words))
    return digest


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


def as_it_began(predictor: ClickPredictor, request: Request, progress: Path) -> ClickPredictor:
    """A run that an earlier release began goes on scoring clicks as that release did."""
    if not older_releases.began_with_cosines(progress):
        return predictor
    warnings.warn(
        f"{progress.parent} began in a release that scored clicks in another way, and goes on in "
        "that way. For today's, choose another --out",
        stacklevel=2,
    )
    kept, lost = map(
        predictor.by_method, (older_releases.CLICKS_ARE_KEPT, older_releases.CLICKS_CAN_BE_LOST)
    )
    stored, by_lost = records.read_all(progress), False
    for sample in request.dataset.samples:
        if not (found := {record.get("fingerprint") for record in stored.get(sample.name, ())}):
            continue
        with contextlib.suppress(OSError, ValueError):  # scoring it will say what is wrong
            truth, digest = sample.truth(request.benchmark), digest_of_banks(request, {}, ())
            if predictors.fingerprint(kept, sample, truth, digest) in found:
                return kept
            by_lost |= predictors.fingerprint(lost, sample, truth, digest) in found
    return lost if by_lost else kept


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
