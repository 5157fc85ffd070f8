"""Segmenting many photographs into a folder, perhaps over several processes."""

import contextlib
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from maviseg.capture.capture import Capture, capture_bytes, capture_of
from maviseg.common import sources
from maviseg.core.objects import Object
from maviseg.core.prototypes import digest_of_bank
from maviseg.core.specks import labels_in
from maviseg.core.staged import REFINE_DEFAULTS, require_settings
from maviseg.core.vocabulary import background_class
from maviseg.io import files, images, provenance
from maviseg.io.digests import Digests, digest_of_pixels
from maviseg.masks.stored_objects import objects_bytes
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation
from maviseg.runs import jobs
from maviseg.runs.failures import complaint_about
from maviseg.runs.kept_captures import KeptCaptures
from maviseg.runs.mask_folder import MaskFolder
from maviseg.runs.outputs import Outputs
from maviseg.segmenter import Segmenter


@dataclass
class Outcome:
    """Of how many photographs each thing is true."""

    photographs: Counter[str] = field(default_factory=Counter)  # segmented, skipped, kept, failed
    classes: Counter[str] = field(default_factory=Counter)  # that they hold this class
    kept: list[str] = field(default_factory=list)  # the files that people had changed


class _Opened(NamedTuple):
    ready: PreparedImage
    query: Query
    job: str | None
    digests: Digests


def _file_digest(path: Path) -> str | None:
    try:
        return files.digest_of(path)
    except OSError:
        return None  # reading it will say why


def _with_recipe(digest: str | None, recipe: str) -> str | None:
    return digest and files.digest_of((digest + recipe).encode())


@dataclass
class Batch:
    segmenter: Segmenter  # for the query
    query: Query
    options: Mapping[str, Any]  # refine's
    save_captures: bool
    skip_done: bool
    kept: KeptCaptures | None = None
    min_area: float = 0
    cutouts: bool = False
    crop: bool = False  # the cut-outs

    def __post_init__(self) -> None:
        require_settings({**REFINE_DEFAULTS, **self.options})
        model, bank, clicks = self.segmenter.model, self.query.bank, self.query.clicks
        self.vocabulary, spoken = self.query.vocabularies(model)
        self.classes, self._weights = self.vocabulary.classes, model.source["weights"]
        if spoken:
            model.check_concepts(spoken.words)
        if clicks is not None:
            model.require_clicks()
            names = self.query.clicks_by_class(self.vocabulary)
            self.classes = {name: self.classes.get(name, (name,)) for name in names}
        # By label, the ending of each class's file, or the longest of its objects' files.
        self.cutout_endings = {
            label: provenance.cutout_ending(label, name, 9999 if self.query.objects else None)
            for label, name in enumerate(self.classes)
            if self.cutouts and not background_class([name])
        }
        identity = sources.settings_of(model.source), model.job_precision
        # Left out when unused, as in the masks of releases that had none of them.
        newer: dict[str, Any] = {"min_area": self.min_area, "cutouts": self.cutouts}
        newer |= {"crop": self.crop, "words": self.query.by_example(model) and spoken}
        newer["fitted"] = clicks and tuple(self.classes)
        if self.query.objects:
            models = self.segmenter.object_models.describe(self.query.names_things(model))
            newer["objects"] = models, self.query.min_score, self.query.boxes
        options = {**self.options, **{name: value for name, value in newer.items() if value}}
        refinement = bank and digest_of_bank(bank), self.segmenter.edges, sorted(options.items())
        # All that a photograph's outputs depend on but the weights, and all that its capture does.
        self._recipe = ascii((identity, self.vocabulary, clicks, refinement))
        self._capture_recipe = ascii((identity, self.vocabulary, self._weights))

    def _kept_capture(self, path: Path) -> Capture | None:
        key = self.kept and _with_recipe(_file_digest(path), self._capture_recipe)
        return self.kept.recall(key, self.segmenter.model.device) if self.kept and key else None

    def capture_and_keep(self, path: Path) -> Capture:
        """The one that was kept, if there is one."""
        if (capture := self._kept_capture(path)) is None:
            capture = capture_of(self.segmenter.open(images.read_photograph(path)), self.query)
            if self.kept and (key := _with_recipe(_file_digest(path), self._capture_recipe)):
                self.kept.keep(key, capture)
        return capture

    def _cutouts_of(self, result: Segmentation) -> dict[str, bytes]:
        things: Iterable[tuple[int, int | None, str | Object]]
        if self.query.objects:
            things = ((result.classes.index(o.name), n, o) for n, o in enumerate(result.objects, 1))
        else:
            things = ((label, None, result.classes[label]) for label in labels_in(result.labels))
        made = {}
        for label, number, thing in things:
            if label in self.cutout_endings:
                picture = result.cutout(thing, crop=self.crop and number is not None)
                if box := picture.getbbox():  # none where the photograph itself is transparent
                    ending = provenance.cutout_ending(label, result.classes[label], number)
                    picture = picture.crop(box) if self.crop else picture
                    made[ending] = provenance.png_bytes(picture, "cut-out")
        return made

    def _open(self, path: Path, folder: MaskFolder) -> _Opened | str:
        """If there is nothing to do, which of `Outcome.photographs` it is among."""
        if work := folder.persons_work(path):
            if folder.is_of_another_picture(path):
                warnings.warn(
                    f"{work} is your work on the picture that {path} used to be, "
                    "so it is kept, but not exported. Move it away, or pass --overwrite",
                    stacklevel=1,
                )
            return "kept"
        job = _with_recipe(digest := _file_digest(path), self._recipe)
        if self.skip_done and folder.is_done(path, job, self._weights):
            return "skipped"
        photograph = images.read_photograph(path)
        if not self.query.objects and (kept := self._kept_capture(path)):
            ready, query = kept.open(photograph), Query(bank=self.query.bank)
        else:
            ready, query = self.segmenter.open(photograph), self.query
        return _Opened(ready, query, job, Digests(digest, digest_of_pixels(photograph.image)))

    def _segment(self, path: Path, opened: _Opened, folder: MaskFolder) -> str:
        ready, query, job, digests = opened
        result = ready.segment(query, self.segmenter.edges, **self.options)
        result = result.without_specks(self.min_area) if self.min_area else result
        extras = self._cutouts_of(result) if self.cutouts else {}
        if self.query.objects:
            extras[provenance.OBJECTS] = objects_bytes(result.objects)
        # A capture from an earlier run is renewed, so that it still goes with the mask.
        if self.save_captures or folder.holds(path, provenance.CAPTURE):
            extras = {provenance.CAPTURE: capture_bytes(capture_of(ready, query)), **extras}
        outputs = Outputs.of(result, extras, digests, job=job, weights=self._weights)
        return "segmented" if folder.write(path, outputs) else "kept"

    def _in_turn(
        self, paths: Sequence[Path], folder: MaskFolder, report: Callable[[str], None]
    ) -> Iterator[str]:
        """Each one's outcome. A GPU encodes several at once."""

        def attempt(step: Callable[..., Any], path: Path, *arguments: Any) -> Any:
            try:
                return step(path, *arguments, folder)
            except Exception as error:
                report(complaint_about(path, error))
                return "failed"

        count = 1 if self.query.objects else self.segmenter.model.photographs_at_once
        for first in range(0, len(paths), count):
            group = [(path, attempt(self._open, path)) for path in paths[first : first + count]]
            opened = (each for _, each in group if isinstance(each, _Opened))
            if len(new := [each.ready for each in opened if each.query is self.query]) > 1:
                # Each then runs alone, which needs less memory, and blames the right one.
                with contextlib.suppress(MemoryError, ValueError):
                    PreparedImage.encode_together(new, self.query)
            for path, each in group:
                yield each if isinstance(each, str) else attempt(self._segment, path, each)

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
        outcomes = self._in_turn(share := workers.share(paths), folder, report)
        for path in track(share, "segmenting"):
            outcome = next(outcomes)
            own.photographs[outcome] += 1
            if outcome == "kept":
                own.kept.append(str(folder.persons_work(path)))
            elif outcome != "failed":
                own.classes.update(folder.classes_found(path))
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
