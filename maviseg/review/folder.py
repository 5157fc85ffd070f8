"""Photographs and their folder of masks: what is known of each, opening one, and saving it."""

import contextlib
import itertools
import os
import threading
import time
import warnings
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from maviseg.io import files, folders, remote
from maviseg.io.ownership import Owner
from maviseg.io.provenance import LABELS, MASK, OBJECTS, OVERLAY, REVIEW
from maviseg.masks.mask import blaming, some_of
from maviseg.masks.own import OwnMasks, Record, without_corrections
from maviseg.review import stored
from maviseg.review.doubt import doubt_of
from maviseg.review.fence import Fence, FencedOwner
from maviseg.review.picture import Picture
from maviseg.review.sheet import Sheet
from maviseg.runs.mask_folder import MaskFolder


class ConflictError(ValueError):
    pass


class Row(NamedTuple):
    """A photograph, and what its labels file says."""

    key: str  # the same after a restart, and safe in an address
    path: Path
    name: PurePosixPath
    turn: int = 0  # when it last changed, of all the rows' changes
    stamp: str | None = None  # of its mask, if it has one
    labels: Sequence[str] = ()
    found: Sequence[str] = ()
    doubt: float | None = None
    done: float | None = None
    by_person: bool = False
    search: str | None = None  # that the app made it by, if it did
    examples: str | None = None  # that were carried to it


class Folder:
    """Any thread may use it. `photographs` is a folder, or one file."""

    def __init__(self, photographs: Path, masks: Path) -> None:
        remote.require_local("--masks", masks)
        if masks.exists() and not masks.is_dir():
            raise ValueError(f"--masks must be a folder, but {masks} is a file")
        self.masks, self.writing = masks, threading.RLock()
        self._outdated: dict[str, object] = {}  # the pixels' digests of masks of replaced pictures
        self._photographs_fence, self.fence = Fence(photographs), Fence(masks)
        paths = folders.find_images([photographs], masks, self._photographs_fence.allows)
        self.own = OwnMasks.in_folder(masks, self.fence.allows)
        paths = without_corrections(paths, masks, self.own)
        owner = FencedOwner(Owner.of(paths, False).inputs)
        self._files = MaskFolder(
            masks, paths, [OBJECTS, REVIEW], owner, [photographs], own=self.own
        )
        top = photographs if photographs.is_dir() else photographs.parent
        self.rows, self.turn = dict[str, Row](), 0
        for path in paths:
            name = PurePosixPath(*path.parts[len(top.parts) :])
            row = Row(files.digest_of(os.fsencode(name)), path, name)
            self.rows[row.key] = self._with(row, record := self._files.known.get(path))
            if record and record.review:
                self._finish_saving(row.key, record)
        if left_out := self._photographs_fence.left_out + self.fence.left_out:
            why = "since they lead out of the folders, or are no plain files"
            warnings.warn(f"left out, {why}: {some_of(left_out)}", stacklevel=1)
        others = [path for path in paths if self._files.file_of(path).stem != path.stem]
        if others and not self.own.records and masks.resolve() != top.resolve():
            self._warn_of_other_masks(others)

    def _warn_of_other_masks(self, paths: Sequence[Path]) -> None:
        if theirs := [p for path in paths if (p := self.masks / (path.stem + MASK)).is_file()]:
            warnings.warn(
                f"the app shows only maviseg's own masks, and leaves these be: {some_of(theirs)}. "
                "To learn from them, make a bank with `maviseg harvest --masks`, and give --bank",
                stacklevel=1,
            )

    def _with(self, row: Row, record: Record | None) -> Row:
        bare = Row(row.key, row.path, row.name, row.turn)
        if record is None or not record.mask.is_file():
            return bare
        if row.key in self._outdated and self._outdated[row.key] == record.digests.pixels:
            return bare
        try:
            with blaming(record.path):
                content, review = record.content, record.review
                return bare._replace(
                    stamp=content.get("digest", "unsealed"),
                    labels=tuple(map(str, content["labels"])),
                    found=tuple(itertools.compress(content["labels"], content["pixels"])),
                    doubt=doubt_of(content),
                    done=record.done and float(record.done),
                    by_person=record.is_reviewed or record.is_clicked,
                    search=review.get("search"),
                    examples=review.get("examples"),
                )
        except (ValueError, ZeroDivisionError):  # opening it will say why
            return bare._replace(stamp="damaged", by_person=True)

    def _note(self, key: str, record: Record | None) -> None:
        if (row := self._with(self.rows[key], record)) != self.rows[key]:
            self.rows[key] = row._replace(turn=self.turn + 1)
            self.turn += 1  # after the row, so that a page that sees it has that too

    def _finish_saving(self, key: str, record: Record) -> None:
        """What a killed server left half done."""
        if "replacing" in record.content or not record.mask.exists():
            with contextlib.suppress(OSError, ValueError):  # opening it will say why
                picture = Picture.read(self.path_of(key))
                if sheet := self.open(key, picture, False)[0]:
                    done = (record.done or time.time()) if sheet.done else None
                    review = record.review | {"done": done}
                    outputs = stored.outputs_of(sheet, picture, record.content["labels"], **review)
                    self._files.write(self.rows[key].path, outputs, approve=self._require_ours)
                    self._note(key, self.record_of(key))

    def path_of(self, key: str) -> Path:
        """It may have become a link since it was listed."""
        if key not in self.rows:
            raise ValueError("there is no such photograph in the folder")
        self._photographs_fence.require(path := self.rows[key].path)
        return path

    def edition_of(self, key: str) -> str:
        """Another whenever the photograph has been replaced."""
        status = self.path_of(key).stat()
        return f"{status.st_size} {status.st_mtime_ns}"

    def record_of(self, key: str) -> Record | None:
        """As it is on the disk now."""
        path, endings = self.path_of(key), (LABELS, MASK, OVERLAY, OBJECTS, REVIEW)
        self.fence.require(*(self._files.file_of(path, ending) for ending in endings))
        if record := self._files.record_of(path):
            self.fence.require(*self.own.named_alike(record))
        return record

    def version_of(self, key: str) -> str | None:
        """Which also takes up what other programs have done to it."""
        with self.writing:
            self._note(key, record := self.record_of(key))
            return stored.version_of(record, self.own) if record else None

    def is_persons(self, key: str) -> bool:
        with self.writing:
            return bool(self.record_of(key) and self._files.persons_work(self.rows[key].path))

    def open(self, key: str, picture: Picture, apart: bool) -> tuple[Sheet | None, str | None]:
        """Its sheet, if it has a mask, and the version to save it with."""
        with self.writing:
            version = self.version_of(key)
            if not (record := self.record_of(key)):
                return None, version
            if record.digests.pixels not in (None, picture.pixels):
                if self.is_persons(key):
                    raise ValueError(
                        f"{record.mask} is your work on the picture that {self.rows[key].name} "
                        "used to be. Move its files away to start again"
                    )
                self._outdated[key] = record.digests.pixels
                self._note(key, record)
                return None, version
            with blaming(record.path):
                if sheet := stored.sheet_of(record, self.own, picture, apart):
                    picture.require(sheet)
            return sheet, version

    def _require_ours(self, record: Record) -> None:
        """A mask that was painted elsewhere goes into the sheet. The other files don't."""
        for ending in OVERLAY, OBJECTS, REVIEW:
            if (path := record.beside(ending)).exists() and not stored.is_ours(record, ending):
                raise ValueError(f"{path} has been changed by another program; move it away")

    def save(
        self, key: str, picture: Picture, sheet: Sheet, names: Sequence[str], seen: str | None
    ) -> str | None:
        """A person's, who began with the version `seen`. Returns the new one."""
        picture.require(sheet)

        def approve(record: Record) -> None:
            unseen = stored.version_of(record, self.own) != seen and self.is_persons(key)
            if unseen or record.done:
                there = stored.sheet_of(record, self.own, picture, sheet.start.apart)
                if unseen and there != sheet:  # or else it is only being sent again
                    raise ConflictError("This mask has been changed in another tab or program.")
                if (
                    there
                    and record.done
                    and (there.start, there.edits) != (sheet.start, sheet.edits)
                ):
                    raise ConflictError("This mask is done, and so locked.")
            self._require_ours(record)

        done = (self.rows[key].done or time.time()) if sheet.done else None
        outputs = stored.outputs_of(sheet, picture, names, by="person", done=done)
        with self.writing:
            self.record_of(key)
            self._files.write(self.rows[key].path, outputs, approve=approve)
            return self.version_of(key)

    def offer(
        self, key: str, picture: Picture, sheet: Sheet, search: str | None, examples: str | None
    ) -> bool:
        """A model's, which gives way to any work of a person's."""
        outputs = stored.outputs_of(
            sheet, picture, (), by="model", search=search, examples=examples
        )
        with self.writing:
            self.record_of(key)
            written = self._files.write(self.rows[key].path, outputs)
            self.version_of(key)
            return written
