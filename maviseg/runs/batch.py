"""Segmenting many photographs into a folder, perhaps over several processes."""

import contextlib
import functools
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from maviseg.capture.capture import Capture, capture_bytes, capture_from, stored_view
from maviseg.capture.capturer import Capturer
from maviseg.common import sources
from maviseg.common.overlap import one_ahead, one_behind
from maviseg.core.prototypes import digest_of_bank
from maviseg.core.specks import labels_in
from maviseg.core.staged import REFINE_DEFAULTS, require_settings
from maviseg.core.vocabulary import background_class
from maviseg.io import files, images, marks, partials
from maviseg.io.digests import Digests, digest_of_pixels
from maviseg.pipeline.by_example import route_of
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation
from maviseg.runs import jobs
from maviseg.runs.failures import complaint_about
from maviseg.runs.kept_captures import KeptCaptures
from maviseg.runs.mask_folder import MaskFolder


@dataclass
class Outcome:
    """Of how many photographs each thing is true."""

    photographs: Counter[str] = field(default_factory=Counter)  # segmented, skipped, kept, failed
    classes: Counter[str] = field(default_factory=Counter)  # that they hold this class
    kept: list[str] = field(default_factory=list)  # the files that people had changed


class _Input(NamedTuple):
    job: str | None
    digest: str | None  # of its file, from before that was read
    photograph: images.Photograph
    kept: Capture | None
    saved: bool  # whether its capture is to be


class _Writing(NamedTuple):
    """What is left to do for a photograph once the models have seen it."""

    path: Path
    outcome: str
    write: Callable[[], bool] = lambda: True  # false if a person got there first
    complaint: str = ""

    def finish(self) -> "_Writing":
        try:
            return self if self.write() else _Writing(self.path, "kept")
        except Exception as error:
            return _Writing(self.path, "failed", complaint=complaint_about(self.path, error))


def _file_digest(path: Path) -> str | None:
    try:
        return files.digest_of(path)
    except OSError:
        return None  # reading it will say why


def _with_recipe(digest: str | None, recipe: str) -> str | None:
    return digest and files.digest_of((digest + recipe).encode())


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
        require_settings({**REFINE_DEFAULTS, **self.options})
        source, bank = self.capturer.source, self.query.bank
        if bank is not None:
            self.capturer.require_bank(bank)
        route = route_of(self.query, self.capturer)
        self.vocabulary, clicks = route.vocabulary, self.query.clicks
        self.classes = self.vocabulary.classes
        spoken = route.spoken if route.by_example else self.vocabulary
        if spoken and not self.query.by_clicks_alone:
            self.capturer.check_concepts(spoken.words)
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
        model = sources.settings_of(source), self.capturer.job_precision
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
        key = self.kept and _with_recipe(_file_digest(path), self._capture_recipe)
        return self.kept.recall(key, self.capturer.device) if self.kept and key else None

    def capture_and_keep(self, path: Path) -> Capture:
        """The one that was kept, if there is one."""
        if (capture := self._kept_capture(path)) is None:
            capture = self.capturer(images.read_image(path), self.vocabulary)
            if self.kept and (key := _with_recipe(_file_digest(path), self._capture_recipe)):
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

    def _read(self, path: Path, folder: MaskFolder) -> _Input | str:
        """Or why there is nothing to do."""
        if work := folder.persons_work(path):
            if folder.is_of_another_picture(path):
                warnings.warn(
                    f"{work} is your work on the picture that {path} used to be, "
                    "so it is kept, but not exported. Move it away, or pass --overwrite",
                    stacklevel=1,
                )
            return "kept"
        job = _with_recipe(digest := _file_digest(path), self._recipe)
        if self.skip_done and folder.is_done(path, job, self.capturer.source["weights"]):
            return "skipped"
        # A capture from an earlier run is renewed, so that it still goes with the mask.
        saved = self.save_captures or folder.holds(path, marks.CAPTURE)
        return _Input(job, digest, images.read_photograph(path), self._kept_capture(path), saved)

    def _segment(self, path: Path, read: Future[_Input | str], folder: MaskFolder) -> _Writing:
        try:
            if isinstance(given := read.result(), str):
                return _Writing(path, given)
            image, query = given.photograph.image, self.query
            if given.kept:
                view, query = stored_view(given.kept, image.size), Query(bank=query.bank)
            else:
                view = self.capturer.view(image)
            result = view.segment(query, given.photograph, self.edges, **self.options)
            capture = capture_from(view, view.score(query), query.bank) if given.saved else None
        except Exception as error:
            return _Writing(path, "failed", complaint=complaint_about(path, error))

        def write() -> bool:
            final = result.without_specks(self.min_area) if self.min_area else result
            extras = {marks.CAPTURE: capture_bytes(capture)} if capture else {}
            extras |= self._cutouts_of(final)
            weights, digests = (
                self.capturer.source["weights"],
                Digests(given.digest, digest_of_pixels(image)),
            )
            return folder.write(final, path, extras, given.job, weights, digests=digests)

        return _Writing(path, "segmented", write)

    def run(
        self,
        paths: Sequence[Path],
        folder: MaskFolder,
        workers: jobs.Workers,
        track: jobs.Tracker,
        report: Callable[[str], None],
    ) -> Outcome:
        """Over all processes. The next photograph is read, and the last written, meanwhile."""
        own, total = Outcome(), Outcome()
        reading = one_ahead(lambda path: self._read(path, folder), share := workers.share(paths))
        segmented = map(functools.partial(self._segment, folder=folder), share, reading)
        writing = one_behind(_Writing.finish, segmented)
        with (
            partials.removed_on_termination(),
            contextlib.closing(reading),
            contextlib.closing(writing),
        ):
            for _, each in zip(track(share, "segmenting"), writing, strict=True):
                own.photographs[each.outcome] += 1
                if each.complaint:
                    report(each.complaint)
                elif each.outcome == "kept":
                    own.kept.append(str(folder.persons_work(each.path)))
                else:
                    own.classes.update(folder.classes_found(each.path))
        for photographs, classes, kept in workers.gather([own.photographs, own.classes, own.kept]):
            total.photographs.update(photographs)
            total.classes.update(classes)
            total.kept += kept
        return total


def require_same_photographs(paths: Sequence[Path], workers: jobs.Workers) -> None:
    """Also keeps every process from writing until all have chosen their names."""
    listing = files.digest_of(ascii([path.name for path in paths]).encode())
    if len(set(workers.gather(listing))) > 1:
        raise ValueError("the processes found different photographs")
