"""Segmenting many photographs into a folder, perhaps over several processes."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from maviseg.capture.capture import Capture, capture_bytes, capture_from, stored_view
from maviseg.capture.capturer import Capturer
from maviseg.common import sources
from maviseg.core.prototypes import digest_of_bank
from maviseg.core.specks import labels_in
from maviseg.core.vocabulary import background_class
from maviseg.io import files, images, marks
from maviseg.pipeline.by_example import route_of
from maviseg.pipeline.clicks import ClickOutsideError
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation
from maviseg.runs import jobs
from maviseg.runs.kept_captures import KeptCaptures
from maviseg.runs.mask_folder import MaskFolder


@dataclass
class Outcome:
    """Of how many photographs each thing is true."""

    photographs: Counter[str] = field(default_factory=Counter)  # segmented, skipped and failed
    classes: Counter[str] = field(default_factory=Counter)  # that they hold this class


def _digest(path: Path, recipe: str) -> str | None:
    try:
        return files.digest_of((files.digest_of(path) + recipe).encode())
    except OSError:
        return None  # reading it will say why


@dataclass
class Batch:
    capturer: Capturer
    query: Query
    edges: bool
    options: Mapping[str, Any]  # refine's
    save_captures: bool
    skip_done: bool
    kept: KeptCaptures | None = None
    min_area: float = 0
    cutouts: bool = False
    crop: bool = False  # the cut-outs

    def __post_init__(self) -> None:
        source, bank = self.capturer.source, self.query.bank
        if bank is not None:
            self.capturer.require_bank(bank)
        route = route_of(self.query, self.capturer)
        self.vocabulary, clicks = route.vocabulary, self.query.clicks
        self.classes = self.vocabulary.classes
        if clicks is not None:
            self.capturer.require_clicks()
            names = self.query.clicks_by_class(self.vocabulary)
            self.classes = {name: self.classes.get(name, (name,)) for name in names}
        # By label, the ending of each class's file.
        self.cutout_endings = {
            label: marks.cutout_ending(label, name)
            for label, name in enumerate(self.classes)
            if self.cutouts and not background_class([name])
        }
        model = sources.settings_of(source), self.capturer.precision
        # Left out when unused, as in the masks of releases that had none of them.
        newer: dict[str, Any] = {"min_area": self.min_area, "words": route.spoken}
        newer |= {"cutouts": self.cutouts, "crop": self.crop}
        newer["fitted"] = clicks and tuple(self.classes)
        options = {**self.options, **{name: value for name, value in newer.items() if value}}
        refinement = bank and digest_of_bank(bank), self.edges, sorted(options.items())
        # All that a photograph's outputs depend on but the weights, and all that its capture does.
        self._recipe = ascii((model, self.vocabulary, clicks, refinement))
        self._capture_recipe = ascii((model, self.vocabulary, source["weights"]))

    def _kept_capture(self, path: Path) -> Capture | None:
        key = self.kept and _digest(path, self._capture_recipe)
        return self.kept.recall(key) if self.kept and key else None

    def capture_and_keep(self, path: Path) -> Capture:
        """The one that was kept, if there is one."""
        if (capture := self._kept_capture(path)) is None:
            capture = self.capturer(images.read_image(path), self.vocabulary)
            if self.kept and (key := _digest(path, self._capture_recipe)):
                self.kept.keep(key, capture)
        return capture

    def _cutouts_of(self, result: Segmentation) -> dict[str, bytes]:
        made = {}
        for label in labels_in(result.labels) if self.cutouts else ():
            if label in self.cutout_endings:
                picture = result.cutout(result.classes[label])
                if box := picture.getbbox():  # none where the photograph itself is transparent
                    picture = picture.crop(box) if self.crop else picture
                    made[self.cutout_endings[label]] = marks.png_bytes(picture, "cut-out")
        return made

    def _segment(self, path: Path, folder: MaskFolder) -> str:
        job, weights = _digest(path, self._recipe), self.capturer.source["weights"]
        if self.skip_done and folder.is_done(path, job, weights):
            return "skipped"
        image = (photograph := images.read_photograph(path)).image
        if kept := self._kept_capture(path):
            view, query = stored_view(kept, image.size), Query(bank=self.query.bank)
        else:
            view, query = self.capturer.view(image), self.query
        result = view.segment(query, photograph, self.edges, **self.options)
        result = result.without_specks(self.min_area) if self.min_area else result
        # A capture from an earlier run is renewed, so that it still goes with the mask.
        saved = self.save_captures or folder.holds(path, marks.CAPTURE)
        capture = capture_from(view, view.score(query), query.bank) if saved else None
        extras = {marks.CAPTURE: capture_bytes(capture)} if capture else {}
        folder.write(result, path, extras | self._cutouts_of(result), job, weights)
        return "segmented"

    def run(
        self,
        paths: Sequence[Path],
        folder: MaskFolder,
        workers: jobs.Workers,
        track: jobs.Tracker,
        report: Callable[[str], None],
    ) -> Outcome:
        """Over all processes."""
        own, total = Outcome(), Outcome()
        for path in track(workers.share(paths), "segmenting"):
            try:
                own.photographs[self._segment(path, folder)] += 1
                own.classes.update(folder.classes_found(path))
            except (images.UnreadableImageError, ClickOutsideError) as error:
                report(f"{error} {path}" if isinstance(error, ClickOutsideError) else str(error))
                own.photographs["failed"] += 1
        for photographs, classes in workers.gather([own.photographs, own.classes]):
            total.photographs.update(photographs)
            total.classes.update(classes)
        return total


def require_same_photographs(paths: Sequence[Path], workers: jobs.Workers) -> None:
    """Also keeps every process from writing until all have chosen their names."""
    listing = files.digest_of(ascii([path.name for path in paths]).encode())
    if len(set(workers.gather(listing))) > 1:
        raise ValueError("the processes found different photographs")
