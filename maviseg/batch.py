"""Segmenting many photographs into a folder, perhaps over several processes."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from maviseg import jobs, sources
from maviseg.capture.capture import capture_bytes
from maviseg.capture.capturer import Capturer
from maviseg.clicks import ClickOutsideError
from maviseg.io import files, images, marks
from maviseg.io.mask_folder import MaskFolder
from maviseg.prototypes import PrototypeBank, digest_of_bank
from maviseg.query import ModelAnswers, Query
from maviseg.segmentation import segment_capture


@dataclass
class Batch:
    capturer: Capturer
    query: Query
    bank: PrototypeBank | None
    edges: bool
    options: Mapping[str, Any]  # refine's
    save_captures: bool
    skip_done: bool

    def __post_init__(self) -> None:
        source = self.capturer.source
        if self.bank is not None:
            self.bank.require_source(source)
        self.vocabulary = self.query.vocabulary(self.capturer)
        model = sources.settings_of(source), self.capturer.precision
        refinement = (
            self.bank and digest_of_bank(self.bank),
            self.edges,
            sorted(self.options.items()),
        )
        self._recipe = ascii((model, self.vocabulary, self.query.clicks, refinement))

    def _job(self, path: Path) -> str | None:
        """Of all that the photograph's outputs depend on, but for the model's weights."""
        try:
            return files.digest_of((files.digest_of(path) + self._recipe).encode())
        except OSError:
            return None  # reading it will say why

    def _segment(self, path: Path, folder: MaskFolder) -> str:
        job, weights = self._job(path), self.capturer.source["weights"]
        if self.skip_done and folder.is_done(path, job, weights):
            return "skipped"
        image = images.read_image(path)
        capture = ModelAnswers(self.capturer, image)(self.query)
        result = segment_capture(
            capture, image, self.bank, self.edges, self.query.clicks, **self.options
        )
        # A capture from an earlier run is renewed, so that it still goes with the mask.
        saved = self.save_captures or folder.holds(path, marks.CAPTURE)
        extras = {marks.CAPTURE: capture_bytes(capture)} if saved else {}
        folder.write(result, path, extras, job, weights)
        return "segmented"

    def run(
        self,
        paths: Sequence[Path],
        folder: MaskFolder,
        workers: jobs.Workers,
        track: jobs.Tracker,
        report: Callable[[str], None],
    ) -> Counter[str]:
        """How many were "segmented", "skipped" and "failed", over all processes."""
        # Also keeps every process from writing until all have chosen their names.
        listing = files.digest_of(ascii([path.name for path in paths]).encode())
        if len(set(workers.gather(listing))) > 1:
            raise ValueError("the processes found different photographs")
        outcomes: Counter[str] = Counter()
        for path in track(workers.share(paths), "segmenting"):
            try:
                outcomes[self._segment(path, folder)] += 1
            except (images.UnreadableImageError, ClickOutsideError) as error:
                report(f"{error} {path}" if isinstance(error, ClickOutsideError) else str(error))
                outcomes["failed"] += 1
        return sum(map(Counter, workers.gather(outcomes)), Counter())
