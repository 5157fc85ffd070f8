"""A bank from the very photographs that are being segmented, with one capture of each."""

import base64
import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import safetensors.torch

from maviseg.capture.capture import Capture
from maviseg.core.prototypes import PrototypeBank
from maviseg.harvesting.tokens import FRACTION, TEMPERATURE, bank_of_image
from maviseg.io.images import UnreadableImageError
from maviseg.runs import jobs
from maviseg.runs.failures import complaint_about

# On the VOC sample's `val` list, pools of eight gained and pools of five lost.
FEWEST_PHOTOGRAPHS = 8
ENOUGH_TO_SUGGEST = 20


def _merged(own: PrototypeBank | None, workers: jobs.Workers) -> PrototypeBank | None:
    """Of every process's. Merging is exact, so it doesn't matter who had which photograph."""
    if workers.count == 1:
        return own
    packed = own and {
        "tensors": base64.b64encode(
            safetensors.torch.save({"sums": own.sums, "counts": own.counts})
        ).decode(),
        **{
            name: getattr(own, name)
            for name in ("concepts", "images", "source", "settings", "classes")
        },
    }
    banks = []
    for fields in filter(None, workers.gather(packed)):
        tensors = safetensors.torch.load(base64.b64decode(fields.pop("tensors")))
        banks.append(PrototypeBank(**fields | tensors))
    return functools.reduce(PrototypeBank.merge, banks) if banks else None


def harvest_own(
    pool: Sequence[Path],
    capture_of: Callable[[Path], Capture],
    workers: jobs.Workers,
    track: jobs.Tracker,
) -> PrototypeBank | None:
    """None if no photograph can be read. Segmenting them will say why."""
    total = None
    for path in track(workers.share(pool), "harvesting"):
        try:
            bank = bank_of_image(capture_of(path), FRACTION, TEMPERATURE)
        except Exception as error:
            if not isinstance(error, UnreadableImageError):
                warnings.warn(f"not learning from {complaint_about(path, error)}", stacklevel=1)
        else:
            total = bank if total is None else total.merge(bank)
    return _merged(total, workers)
