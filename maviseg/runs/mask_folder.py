"""The set of files for each segmentation, under a name that costs nobody else a file."""

import contextlib
import itertools
import os
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from maviseg.common import sources
from maviseg.io import drawing, files, marks, ownership, partials
from maviseg.io.marks import CAPTURE, LABELS, MASK, OVERLAY, SCORES
from maviseg.pipeline.segmentation import Segmentation

_USUAL_LONGEST_NAME = 255
# A shortened stem leaves this much for its digest and any ending, so that it is always the same.
_ROOM_AFTER_STEM = 70


def _claims(stem: str) -> set[str]:
    # As a file system that ignores case and the form of accents would compare them.
    return {unicodedata.normalize("NFC", stem + end).casefold() for end in (MASK, OVERLAY)}


def _longest_name(folder: Path) -> int:
    """In bytes, on the disk that this folder is to be on."""
    for each in (folder, *folder.absolute().parents):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            if (most := os.pathconf(each, "PC_NAME_MAX")) > 0:
                return min(most, _USUAL_LONGEST_NAME)  # some disks state more than they take
    return _USUAL_LONGEST_NAME


def _numbered(stem: str) -> Iterator[str]:
    return (f"{stem}-{number}" for number in itertools.count(2))


class MaskFolder:
    """Each input gets its own stem where `owner` allows, and otherwise one with -2, -3, ...
    A stem that is too long for the disk is cut, and ends in a digest of the whole.

    `tops` are the folders that the inputs were found in.
    """

    def __init__(
        self,
        folder: Path,
        origins: Sequence[Path],
        extra_endings: Sequence[str],
        owner: ownership.Owner,
        tops: Sequence[Path] = (),
    ) -> None:
        ownership.require_folder(folder)
        self.folder, self._owner, self._tops = folder, owner, tops
        self._endings, self._longest_name = [MASK, OVERLAY, *extra_endings], _longest_name(folder)
        partials.remove_abandoned(folder)
        for origin, ending in itertools.product(origins, (LABELS, *self._endings)):
            if owner.is_input(path := self.path(origin.stem, ending)):
                owner.require(path, marks.segmentation_purpose(origin))
        self._taken: set[str] = set()
        self._stems: dict[Path, str] = {}
        # Every input is offered its plain stem before any is given a numbered one.
        for candidates in (lambda stem: [stem], _numbered):
            for origin in origins:
                if origin not in self._stems:
                    self._choose(origin, candidates(origin.stem), self._endings)

    def path(self, stem: str, ending: str) -> Path:
        return self.folder / f"{stem}{ending}"

    def reserve(self, path: Path) -> None:
        """For a file of the command's own. An input that would get this name then gets a number."""
        for origin, stem in list(self._stems.items()):
            names = {self.path(stem, ending).name.casefold() for ending in self._endings}
            if path.name.casefold() in names:
                self._choose(origin, _numbered(origin.stem), self._endings)

    def add_endings(self, endings: Iterable[str]) -> None:
        """Of files that each set may have too. A name in which one is in the way is given up."""
        self._endings += endings
        for origin, stem in list(self._stems.items()):
            if self._fitted(stem) != stem:
                self._choose(origin, itertools.chain([stem], _numbered(stem)), self._endings)
            elif not self._allows(stem, origin, self._endings):
                self._choose(origin, _numbered(origin.stem), self._endings)

    def _fitted(self, stem: str) -> str:
        longest = max(len(os.fsencode(ending)) for ending in self._endings)
        if len(whole := os.fsencode(stem)) + longest <= self._longest_name:
            return stem
        start = whole[: max(self._longest_name - _ROOM_AFTER_STEM, 0)].decode(errors="ignore")
        return f"{start}-{files.digest_of(whole)[:8]}"

    def _allows(self, stem: str, origin: Path, endings: Iterable[str]) -> bool:
        plain = stem == self._fitted(origin.stem)
        owner = self._owner if plain else replace(self._owner, overwrite=False)
        purpose = marks.segmentation_purpose(origin)
        return not any(owner.objection(self.path(stem, e), purpose) for e in (LABELS, *endings))

    def _choose(self, origin: Path, candidates: Iterable[str], endings: Iterable[str]) -> None:
        for stem in map(self._fitted, candidates):
            if not _claims(stem) & self._taken and self._allows(stem, origin, endings):
                self._taken |= _claims(stem)
                self._stems[origin] = stem
                return

    def _in_the_set(self, stem: str, ending: str) -> bool:
        return (marks.purpose_of(self.path(stem, ending)) or {}).get("kind") == "segmentation"

    def _cutouts_listed(self, stem: str) -> list[str]:
        labels = marks.intact_json(self.path(stem, LABELS), marks.LABELS_FORMAT) or {}
        return list(filter(marks.is_cutout_ending, labels.get("files", ())))

    def _retire_cutouts(self, stem: str, renewed: Iterable[str]) -> dict[str, list[str]]:
        """A run that makes cut-outs removes its outdated ones. Returns the digests of the rest."""
        left = {}
        for ending in self._cutouts_listed(stem):
            path = self.path(stem, ending)
            if ending in renewed or not self._in_the_set(stem, ending):
                continue
            if any(map(marks.is_cutout_ending, self._endings)) and not self._owner.is_input(path):
                path.unlink()
            else:
                warnings.warn(f"{path} is older, and may not go with the new mask", stacklevel=4)
                left[ending] = [files.digest_of(path)]
        return left

    def holds(self, origin: Path, ending: str) -> bool:
        """Whether the set that this input's will replace has such a file."""
        stem = self._stems[origin]
        return self._in_the_set(stem, ending) and self._allows(stem, origin, [ending])

    def is_done(self, origin: Path, job: str | None, weights: str) -> bool:
        stem = self._stems[origin]
        labels = marks.intact_json(self.path(stem, LABELS), marks.LABELS_FORMAT) or {}
        if job is None or labels.get("job") != job or "replacing" in labels:
            return False
        purpose, cutouts = marks.segmentation_purpose(origin), self._cutouts_listed(stem)
        # A class that wasn't found has no cut-out.
        due = [e for e in self._endings if e in cutouts or not marks.is_cutout_ending(e)]
        return sources.same_weights(labels.get("weights"), weights) and all(
            marks.purpose_of(self.path(stem, ending)) == purpose for ending in due
        )

    def classes_found(self, origin: Path) -> list[str]:
        """Those with any pixel in this input's mask, whichever run made it."""
        labels = marks.intact_json(self.path(self._stems[origin], LABELS), marks.LABELS_FORMAT)
        return list(itertools.compress(labels["labels"], labels["pixels"])) if labels else []

    def _link_to(self, origin: Path) -> str:
        """Relative, so that it still holds when the inputs and outputs move together."""
        try:
            return os.path.relpath(os.path.realpath(origin), os.path.realpath(self.folder))
        except ValueError:  # on another drive
            return os.path.realpath(origin)

    def _place_of(self, photograph: Path) -> dict[str, str]:
        """What an export calls it, and the folder that this name starts from."""
        top = next((top for top in self._tops if top in photograph.parents), photograph.parent)
        return {"folder": self._link_to(top), "name": photograph.relative_to(top).as_posix()}

    def write(
        self,
        result: Segmentation,
        origin: Path,
        extras: Mapping[str, bytes],
        job: str | None = None,
        weights: str | None = None,
        photograph: Path | None = None,
    ) -> Path:
        """Returns the mask's path. A later run skips it by `job`, for the input and the settings,
        and `weights`. `photograph` is for an input that isn't one."""
        contents = {
            MASK: marks.png_bytes(result.mask(), "mask"),
            OVERLAY: marks.png_bytes(result.overlay(), "overlay"),
            **extras,
        }
        labels = {
            "format": marks.LABELS_FORMAT,
            "version": marks.LABELS_VERSION,
            "input": str(origin),
            "width": result.labels.shape[1],
            "height": result.labels.shape[0],
            "labels": result.classes,
            "pixels": np.bincount(result.labels.ravel(), minlength=len(result.classes)).tolist(),
            "colors": drawing.hex_colours(result.classes),
            "input_from_here": self._link_to(origin),
            "photograph": self._place_of(photograph or origin),
            "files": {ending: [files.digest_of(content)] for ending, content in contents.items()},
            "job": job,
            "weights": weights,
        }
        with contextlib.ExitStack() as stack:
            staged = {
                ending: stack.enter_context(files.staged(self.path(self._stems[origin], ending), c))
                for ending, c in contents.items()
            }
            stack.enter_context(ownership.locked(self.folder))
            if not self._allows(self._stems[origin], origin, contents):
                self._choose(origin, _numbered(origin.stem), contents)
            self._put_in_place(stem := self._stems[origin], staged, labels)
        if stem != origin.stem:
            taken = stem != self._fitted(origin.stem)
            why = "belongs to other files in" if taken else "is too long for"
            warnings.warn(
                f"the name {origin.stem} {why} {self.folder}, so {origin} becomes {stem}{MASK}",
                stacklevel=2,
            )
        return self.path(stem, MASK)

    def _put_in_place(self, stem: str, staged: Mapping[str, Path], labels: dict[str, Any]) -> None:
        labels["files"] |= self._retire_cutouts(stem, staged)
        ours = [ending for ending in staged if self._in_the_set(stem, ending)]
        # The labels go first, and for the moment also vouch for our own files that are about to go.
        # Whenever the process is killed, the next run then knows every file here as its own.
        replacing = {ending: files.digest_of(self.path(stem, ending)) for ending in ours}
        record = self.path(stem, LABELS)
        interim = labels | ({"replacing": replacing} if replacing else {})
        files.write_atomically(record, marks.sealed_json(interim))
        for ending, partial in staged.items():
            with files.writing_to(path := self.path(stem, ending)):
                partial.replace(path)
        if replacing:
            files.write_atomically(record, marks.sealed_json(labels))
        for ending in (CAPTURE, SCORES):
            path = self.path(stem, ending)
            if (
                ending not in staged
                and marks.is_capture_or_scores(path)
                and not self._owner.is_input(path)
            ):
                warnings.warn(f"{path} is older, and may not go with the new mask", stacklevel=3)
