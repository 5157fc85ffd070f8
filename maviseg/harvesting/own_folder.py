"""A bank from the very photographs that are being segmented, with one capture of each."""

import base64
import contextlib
import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import safetensors.torch

from maviseg.capture.capture import Capture
from maviseg.core.prototypes import PrototypeBank
from maviseg.harvesting.tokens import FRACTION, TEMPERATURE, bank_of_image
from maviseg.io import images
from maviseg.runs import jobs

# On the VOC sample's `val` list, pools of eight gained and pools of five lost.
FEWEST_PHOTOGRAPHS = 8
ENOUGH_TO_SUGGEST = 20


class KeptCaptures:
    """Captures that wait on disk for their bank. They are also all the progress that there is."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.resumed = folder.is_dir()

    def _path(self, key: str) -> Path:
        return self._folder / f"{key:0>32}.safetensors"

    def recall(self, key: str) -> Capture | None:
        try:
            return Capture.load(self._path(key))
        except (OSError, ValueError):
            return None  # the model can make it again

    def keep(self, key: str, capture: Capture) -> None:
        capture.save(self._path(key))

    def remove(self) -> None:
        for partial in self._folder.glob(".*.partial"):  # a killed run's
            partial.unlink(missing_ok=True)
        jobs.remove_progress(self._folder)


def _merged(own: PrototypeBank | None, workers: jobs.Workers) -> PrototypeBank | None:
    """Of every process's. Merging is exact, so it doesn't matter who had which photograph."""
    if workers.count == 1:
        return own
    packed = own and {
        "tensors": base64.b64encode(
            safetensors.torch.save({"sums": own.sums, "counts": own.counts})
        ).decode(),
        **{name: getattr(own, name) for name in ("concepts", "images", "source", "settings")},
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
        with contextlib.suppress(images.UnreadableImageError):
            bank = bank_of_image(capture_of(path), FRACTION, TEMPERATURE)
            total = bank if total is None else total.merge(bank)
    return _merged(total, workers)
