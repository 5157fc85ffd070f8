"""The line of JSON that is kept for each image scored, and which of those still hold."""

import json
import os
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from maviseg.evaluation.benchmarks import VOID
from maviseg.evaluation.datasets import Sample
from maviseg.evaluation.predictors import Predictor
from maviseg.io import files, older_releases

Record = dict[str, Any]


def read_all(folder: Path) -> dict[str, list[Record]]:
    """Each image's records. It has several if its files have changed between attempts."""
    records = defaultdict(list)
    for path in sorted(folder.glob("*.jsonl")):
        # What follows the last line end was being written when a process was killed.
        for line in path.read_bytes().split(b"\n")[:-1]:
            try:
                record = json.loads(line)
                records[record["image"]].append(record)
            except (KeyError, TypeError, ValueError):
                warnings.warn(f"{path} has a damaged line; its image is scored again", stacklevel=2)
    return records


def append(path: Path, record: Record) -> None:
    with files.writing_to(path), path.open("a", encoding="ascii") as file:
        file.write(json.dumps(record, separators=(",", ":")) + "\n")
        file.flush()
        os.fsync(file.fileno())


def current(
    predictor: Predictor, sample: Sample, stored: Sequence[Record], banks: str, trusted: bool
) -> list[Record]:
    """Those whose files, ground truth and banks are unchanged. `trusted` is for version 1's."""
    try:
        truth = sample.truth(predictor.benchmark)
        fingerprint = predictor.fingerprint(predictor.inputs_of(sample), truth, banks)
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


def go_on_as_begun(predictor: Predictor, samples: Sequence[Sample], progress: Path) -> None:
    """A run that an earlier release began goes on scoring clicks as that release did."""
    if not older_releases.began_with_cosines(progress):
        return
    warnings.warn(
        f"{progress.parent} began in a release that scored clicks in another way, and goes on in "
        "that way. For today's, choose another --out",
        stacklevel=2,
    )
    stored, kept, no_banks = read_all(progress), older_releases.CLICKS_ARE_KEPT, ascii([])
    for method in kept, older_releases.CLICKS_CAN_BE_LOST:
        predictor.method = method
        begun = (each for each in samples if each.name in stored)
        if any(current(predictor, each, stored[each.name], no_banks, False) for each in begun):
            return
    predictor.method = kept
