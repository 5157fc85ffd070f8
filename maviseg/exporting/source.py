"""The masks that are to be exported, under their photographs' names and one list of classes."""

import os
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path, PurePath, PurePosixPath
from typing import NamedTuple

import numpy as np

from maviseg.core.specks import Piece, labels_in, pieces_of, remove_specks
from maviseg.core.vocabulary import require_among
from maviseg.io import images
from maviseg.masks import finding, pairing
from maviseg.masks.legend import Legend
from maviseg.masks.mask import (
    BACKGROUND,
    VOID,
    Mask,
    class_key,
    class_name,
    is_void,
    relabelled,
    some_of,
)
from maviseg.masks.truth import upright
from maviseg.runs import jobs


class Entry(NamedTuple):
    name: PurePosixPath  # of the photograph, with its subfolders
    mask: Mask
    photograph: Path | None  # where it should be


def _as_recorded(masks: Sequence[Mask]) -> list[Entry]:
    if nameless := [mask.title for mask in masks if not mask.names_its_photograph]:
        problem = (
            f"these pictures don't say which photographs they are masks of: {some_of(nameless)}. "
            "To export them, give the photographs' folder as --images"
        )
        if not (masks := [mask for mask in masks if mask.names_its_photograph]):
            raise ValueError(problem)
        warnings.warn(problem, stacklevel=1)
    folders = [mask.folder for mask in masks if mask.folder]
    top, entries = os.path.commonpath(folders) if folders else "", []
    for mask in masks:
        name = mask.folder.relative_to(top) / mask.name if mask.folder else mask.name
        if name.is_absolute() or ".." in name.parts:  # it would lead out of the export
            name = PurePath(name.name)
        entries.append(
            Entry(PurePosixPath(*name.parts), mask, mask.folder and mask.folder / mask.name)
        )
    return entries


def find_entries(masks: Path, photographs: Path | None, legend: Legend) -> list[Entry]:
    if photographs is None:
        entries = _as_recorded(finding.find_masks(masks, legend))
    elif photographs.is_dir():
        paths = pairing.photographs_among([photographs], masks)
        pairs = pairing.pair(paths, finding.find_masks(masks, legend, paths))
        entries = [
            Entry(PurePosixPath(*path.relative_to(photographs).parts), mask, path)
            for path, mask in pairs.items()
        ]
    else:
        raise ValueError(f"--images must be a folder, but {photographs} is none")
    require_distinct(entries, str, "are masks of photographs with one name; remove one")
    return sorted(entries, key=lambda entry: entry.name)


def require_distinct(
    entries: Sequence[Entry], key: Callable[[PurePosixPath], str], why: str
) -> None:
    seen: dict[str, Entry] = {}
    for entry in entries:
        if (first := seen.setdefault(key(entry.name), entry)) is not entry:
            raise ValueError(
                f"{first.mask.title} ({first.name}) and {entry.mask.title} ({entry.name}) {why}"
            )


def require_distinct_stems(entries: Sequence[Entry], title: str) -> None:
    """As a disk that ignores case and the form of accents would compare them."""
    require_distinct(
        entries,
        lambda name: unicodedata.normalize("NFC", str(name.with_suffix(""))).casefold(),
        f"can't both be in {title}, which knows a photograph by its name without the suffix. "
        "Rename one, or export to COCO",
    )


class Source:
    """Reads one mask at a time. `classes` grows as they are read, and never has the background."""

    def __init__(
        self,
        entries: Sequence[Entry],
        legend: Legend,
        leave_out: Sequence[str],
        min_area: float,
        per_class: bool,
        track: jobs.Tracker,
    ) -> None:
        self.entries, self.per_class, self.annotations = entries, per_class, 0
        self._min_area, self._track, self._leave_out = min_area, track, leave_out
        self._left_out = {BACKGROUND, *map(class_key, leave_out)}
        self.classes: list[str] = []
        self._labels: dict[str, int] = {}
        for name in legend.names:
            self._label_of(name)

    def _label_of(self, name: str) -> int:
        if (key := class_key(name)) not in self._labels:
            wanted = key not in self._left_out and not is_void(name)
            self._labels[key] = len(self.classes) if wanted else VOID
            self.classes += [class_name(name)] * wanted
        return self._labels[key]

    def __iter__(self) -> Iterator[tuple[Entry, np.ndarray]]:
        """With indices of `classes`, or VOID where there is none."""
        for entry in self._track(self.entries, "exporting"):
            found, names = entry.mask.read()
            labels = relabelled(found, map(self._label_of, names), VOID)
            if entry.photograph and entry.photograph.is_file():
                size = images.upright_size(entry.photograph)
                labels = upright(labels, entry.mask, size, entry.photograph)
            yield entry, remove_specks(labels, self._min_area)
        require_among("--leave-out", map(class_key, self._leave_out), self._labels)

    def pieces(self, labels: np.ndarray) -> Iterator[Piece]:
        """One for each annotation."""
        for label in (label for label in labels_in(labels) if label != VOID):
            for piece in pieces_of(labels, label, self.per_class):
                self.annotations += 1
                yield piece
