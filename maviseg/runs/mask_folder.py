"""The set of files for each segmentation, under a name that costs nobody else a file."""

import contextlib
import itertools
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from maviseg.common import sources
from maviseg.io import files, ownership, provenance, remote
from maviseg.io.provenance import CAPTURE, LABELS, MASK, OBJECTS, OVERLAY, REVIEW, SCORES
from maviseg.masks.own import OwnMasks, Record
from maviseg.pipeline.boxes import Boxes
from maviseg.pipeline.clicks import Clicks
from maviseg.runs.outputs import Outputs
from maviseg.runs.stems import Stems


class MaskFolder:
    """An input keeps the stem that it has there. A new one gets one that `owner` allows.

    `tops` are the folders that the inputs were found in. `clicks` and `boxes` are a person's own on
    the one input. Its mask is then theirs, and only others like them or --overwrite replace it.
    `own` are the folder's masks, if the caller has read them.
    """

    def __init__(
        self,
        folder: Path,
        origins: Sequence[Path],
        extra_endings: Sequence[str],
        owner: ownership.Owner,
        tops: Sequence[Path] = (),
        clicks: Clicks | None = None,
        boxes: Boxes | None = None,
        own: OwnMasks | None = None,
    ) -> None:
        ownership.require_folder(folder)
        self.folder, self._owner, self._tops = folder, owner, set(tops)
        self._pointing = {"clicks": clicks, **({"boxes": boxes} if boxes else {})}
        self._endings = [MASK, OVERLAY, *extra_endings]
        self._stems, self._own = (
            Stems(folder, self._endings),
            own or OwnMasks.in_folder(folder, brief=True),
        )
        files.remove_abandoned(folder)
        for origin, ending in itertools.product(origins, (LABELS, *self._endings)):
            if owner.is_input(path := self.path(origin.stem, ending)):
                owner.require(path, provenance.segmentation_purpose(origin))
        self.known = self._records_of(origins)  # as they were at the start
        for origin, record in self.known.items():
            self._stems.choose(origin, [record.path.stem], lambda _: True)
        # Every input is offered its plain stem before any is given a numbered one.
        for candidates in (lambda stem: [stem], self._stems.numbered):
            for origin in origins:
                if origin not in self._stems:
                    self._choose(origin, candidates(origin.stem), self._endings)

    def _records_of(self, origins: Sequence[Path]) -> dict[Path, Record]:
        """By where each photograph lies or, if it has moved, by its digest."""
        by_input, moved = defaultdict(list), defaultdict(list)
        for record in self._own.records:
            by_input[record.input].append(record)
            if record.digests.file and record.input and not Path(record.input).exists():
                moved[record.digests.file, Path(record.input).name].append(record)
        names, found = {name for _, name in moved}, {}
        for origin in origins:
            if own := by_input.get(remote.real(origin)):
                # An earlier release may have left the model's mask beside a corrected one.
                found[origin] = next(filter(self._persons_masks, own[:-1]), own[-1])
            elif (
                origin.name in names
                and origin.is_file()
                and (own := moved[files.digest_of(origin), origin.name])
            ):
                found[origin] = self._relinked(own.pop(0), origin)
        return found

    def _relinked(self, record: Record, origin: Path) -> Record:
        with ownership.locked(self.folder):
            content = provenance.intact_json(record.path, provenance.LABELS_FORMAT)
            if content and record.content.items() <= content.items():
                content |= self._places(origin, origin)
                files.write_atomically(record.path, provenance.sealed_json(content))
        return record

    def _persons_masks(self, record: Record) -> list[Path]:
        theirs = record.is_reviewed or (record.is_clicked and not any(self._pointing.values()))
        return self._own.corrections(record) or [record.mask] * (theirs and record.mask.exists())

    def record_of(self, origin: Path) -> Record | None:
        """As it is on the disk now."""
        record = Record.at(self.path(self._stems[origin], LABELS))
        return record if record and record.input == remote.real(origin) else None

    def persons_work(self, origin: Path) -> Path | None:
        """A file of this input's that someone has had a hand in. Its whole set then stays."""
        if not (record := self.record_of(origin)):
            return None
        if self._owner.overwrite:
            return record.mask if record.done else None
        purpose = provenance.segmentation_purpose(origin)
        kinds = set(map(provenance.unnumbered, (OBJECTS, REVIEW, *self._endings)))
        listed = (e for e in self._listed(record.path.stem) if provenance.unnumbered(e) in kinds)
        paths = (self.path(record.path.stem, e) for e in (LABELS, *self._endings, *listed))
        changed = (path for path in paths if self._owner.objection(path, purpose))
        return next(itertools.chain(self._persons_masks(record), changed), None)

    def is_of_another_picture(self, origin: Path) -> bool:
        record = self.record_of(origin)
        return record is not None and not record.digests.allow(origin)

    def file_of(self, origin: Path, ending: str = MASK) -> Path:
        return self.path(self._stems[origin], ending)

    def path(self, stem: str, ending: str) -> Path:
        return self.folder / f"{stem}{ending}"

    def reserve(self, path: Path) -> None:
        """For a file of the command's own. An input that would get this name then gets a number."""
        for origin, stem in self._stems.items():
            names = {self.path(stem, ending).name.casefold() for ending in self._endings}
            if path.name.casefold() in names:
                self._choose(origin, self._stems.numbered(origin.stem), self._endings)

    def add_endings(self, endings: Iterable[str]) -> None:
        """Of files that each set may have too. A new name where one is in the way is given up."""
        self._endings += endings
        for origin, stem in self._stems.items():
            if self.persons_work(origin):
                continue
            if self._stems.fitted(stem) != stem:
                self._choose(
                    origin, itertools.chain([stem], self._stems.numbered(stem)), self._endings
                )
            elif not self._allows(stem, origin, self._endings):
                self._choose(origin, self._stems.numbered(origin.stem), self._endings)

    def _allows(self, stem: str, origin: Path, endings: Iterable[str]) -> bool:
        """--overwrite reaches the input's plain stem and its own, and no other numbered one."""
        own = stem == self._stems.fitted(origin.stem) or (
            origin in self._stems and stem == self._stems[origin]
        )
        owner = self._owner if own else replace(self._owner, overwrite=False)
        purpose = provenance.segmentation_purpose(origin)
        return not any(owner.objection(self.path(stem, e), purpose) for e in (LABELS, *endings))

    def _choose(self, origin: Path, candidates: Iterable[str], endings: Iterable[str]) -> None:
        self._stems.choose(origin, candidates, lambda stem: self._allows(stem, origin, endings))

    def _in_the_set(self, stem: str, ending: str) -> bool:
        return (provenance.purpose_of(self.path(stem, ending)) or {}).get("kind") == "segmentation"

    def _listed(self, stem: str) -> list[str]:
        """The endings of the set's objects, review and cut-outs, which not every run gives."""
        labels = provenance.intact_json(self.path(stem, LABELS), provenance.LABELS_FORMAT) or {}
        listed = labels.get("files", ())
        return [e for e in listed if e in (OBJECTS, REVIEW) or provenance.is_cutout_ending(e)]

    def _replaced(self, stem: str) -> list[str]:
        """The listed files that this run renews or removes. Cut-outs stay unless it makes some."""
        cutting = any(map(provenance.is_cutout_ending, self._endings))
        return [e for e in self._listed(stem) if cutting or e in (OBJECTS, REVIEW)]

    def _leftovers(self, stem: str, renewed: Iterable[str]) -> tuple[list[Path], dict[str, Any]]:
        """The files that are outdated, and the digests of those that stay."""
        outdated, left, replaced = [], {}, self._replaced(stem)
        for ending in self._listed(stem):
            path = self.path(stem, ending)
            if ending in renewed or not self._in_the_set(stem, ending):
                continue
            if ending in replaced and not self._owner.is_input(path):
                outdated.append(path)
            else:
                warnings.warn(f"{path} is older, and may not go with the new mask", stacklevel=4)
                left[ending] = [files.digest_of(path)]
        return outdated, left

    def holds(self, origin: Path, ending: str) -> bool:
        """Whether the set that this input's will replace has such a file."""
        stem = self._stems[origin]
        return self._in_the_set(stem, ending) and self._allows(stem, origin, [ending])

    def is_done(self, origin: Path, job: str | None, weights: str) -> bool:
        stem = self._stems[origin]
        labels = provenance.intact_json(self.path(stem, LABELS), provenance.LABELS_FORMAT) or {}
        if job is None or labels.get("job") != job or "replacing" in labels:
            return False
        purpose = provenance.segmentation_purpose(origin)
        # A class that wasn't found has no cut-out.
        due = [e for e in self._endings if not provenance.is_cutout_ending(e)]
        due += self._replaced(stem)
        return sources.same_weights(labels.get("weights"), weights) and all(
            provenance.purpose_of(self.path(stem, ending)) == purpose for ending in due
        )

    def classes_found(self, origin: Path) -> list[str]:
        """Those with any pixel in this input's mask, whichever run made it."""
        labels = provenance.intact_json(
            self.path(self._stems[origin], LABELS), provenance.LABELS_FORMAT
        )
        return list(itertools.compress(labels["labels"], labels["pixels"])) if labels else []

    def _link_to(self, origin: Path) -> str:
        """Relative, so that it still holds when the inputs and outputs move together."""
        if remote.is_remote(origin):
            return remote.name_of(origin)
        try:
            return os.path.relpath(os.path.realpath(origin), os.path.realpath(self.folder))
        except ValueError:  # on another drive
            return os.path.realpath(origin)

    def _places(self, origin: Path, photograph: Path) -> dict[str, Any]:
        """With what an export calls the photograph, and the folder that this name starts from."""
        top = next(
            (each for each in reversed(photograph.parents) if each in self._tops), photograph.parent
        )
        start = None if remote.is_remote(top) else self._link_to(top)
        named = {"folder": start, "name": photograph.relative_to(top).as_posix()}
        return {
            "input": remote.name_of(origin),
            "input_from_here": self._link_to(origin),
            "photograph": named,
        }

    def write(
        self,
        origin: Path,
        outputs: Outputs,
        photograph: Path | None = None,
        approve: Callable[[Record], None] | None = None,
    ) -> bool:
        """False if `persons_work` is there. `photograph` is for an input that isn't one.

        A person's own change may replace their work, unless `approve` raises on seeing it.
        """
        contents = outputs.contents
        labels = {
            "format": provenance.LABELS_FORMAT,
            "version": provenance.LABELS_VERSION,
            **self._places(origin, photograph or origin),
            **outputs.labels,
            **self._pointing,
            "files": {ending: [files.digest_of(content)] for ending, content in contents.items()},
        }
        with contextlib.ExitStack() as stack:
            with files.writing_to(self.file_of(origin)):
                partial = stack.enter_context(files.partial_in(self.folder))
            placed = [(self.file_of(origin, ending), each) for ending, each in contents.items()]
            staged = dict(zip(contents, files.stage(partial, placed), strict=True))
            stack.enter_context(ownership.locked(self.folder))
            if approve and (record := self.record_of(origin)):
                approve(record)
            elif self.persons_work(origin):
                return False
            elif not self._allows(self._stems[origin], origin, contents):
                self._choose(origin, self._stems.numbered(origin.stem), contents)
            if (record := self.record_of(origin)) and (beside := self._own.saved_beside(record)):
                labels["overruled"] = {path.name: files.digest_of(path) for path in beside}
            self._put_in_place(stem := self._stems[origin], staged, labels)
        if stem != origin.stem:
            taken = stem != self._stems.fitted(origin.stem)
            why = "belongs to other files in" if taken else "is too long for"
            warnings.warn(
                f"the name {origin.stem} {why} {self.folder}, so "
                f"{remote.name_of(origin)} becomes {stem}{MASK}",
                stacklevel=2,
            )
        return True

    def _put_in_place(self, stem: str, staged: Mapping[str, Path], labels: dict[str, Any]) -> None:
        outdated, left = self._leftovers(stem, staged)
        labels["files"] |= left
        ours = [ending for ending in staged if self._in_the_set(stem, ending)]
        # The labels go first, and for the moment also vouch for our own files that are about to go.
        # Whenever the process is killed, the next run then knows every file here as its own.
        replacing = {ending: files.digest_of(self.path(stem, ending)) for ending in ours}
        record = self.path(stem, LABELS)
        interim = labels | ({"replacing": replacing} if replacing else {})
        # All is on the disk before anything is replaced, so a full one leaves the earlier set.
        versions = [
            (record, provenance.sealed_json(v)) for v in (interim, labels)[: 1 + bool(replacing)]
        ]
        first, *last = files.stage(staged[MASK], versions)
        moves = [(path, self.path(stem, ending)) for ending, path in staged.items()]
        for path in outdated:
            path.unlink()
        for partial, path in (first, record), *moves, *((each, record) for each in last):
            with files.writing_to(path):
                partial.replace(path)
        for ending in (CAPTURE, SCORES):
            path = self.path(stem, ending)
            if (
                ending not in staged
                and provenance.is_capture_or_scores(path)
                and not self._owner.is_input(path)
            ):
                warnings.warn(f"{path} is older, and may not go with the new mask", stacklevel=3)
