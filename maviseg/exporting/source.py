"""The masks that are to be exported, under their photographs' names and one list of classes."""

import os
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path, PurePath, PurePosixPath
from typing import NamedTuple

import numpy as np

from maviseg.core.objects import Object, Objects, joined, pieces_of, regions_of
from maviseg.core.pieces import agreeing, scored
from maviseg.core.specks import MIN_AREA, without_specks
from maviseg.core.vocabulary import background_class, require_among
from maviseg.exporting.numbering import classes_of
from maviseg.masks import pairing
from maviseg.masks.class_list import ClassList
from maviseg.masks.find_masks import find_masks
from maviseg.masks.fitting import read_upright
from maviseg.masks.mask import (
    BACKGROUND,
    VOID,
    LabelMap,
    Mask,
    Problems,
    class_key,
    relabelled,
    some_of,
)
from maviseg.masks.searched import warn_of_unsearched
from maviseg.masks.stored_objects import certainty_in, read_objects
from maviseg.runs import jobs


class Entry(NamedTuple):
    name: PurePosixPath  # of the photograph, with its subfolders
    mask: Mask
    photograph: Path | None  # where it should be


def _as_recorded(masks: Sequence[Mask]) -> list[Entry]:
    folders = [mask.folder for mask in masks if mask.folder]
    top, entries = os.path.commonpath(folders) if folders else "", []
    for mask in masks:
        name = mask.folder.relative_to(top) / mask.name if mask.folder else mask.name
        if name.is_absolute() or ".." in name.parts:  # it would lead out of the export
            name = PurePath(name.name)
        entries.append(Entry(PurePosixPath(*name.parts), mask, mask.photograph))
    return entries


def find_entries(
    masks: Path, photographs: Path | None, class_list: ClassList, problems: Problems
) -> list[Entry]:
    if photographs is None:
        entries = _as_recorded(
            pairing.as_recorded(find_masks(masks, class_list, problems), problems)
        )
    elif photographs.is_dir():
        paths = pairing.photographs_among([photographs], masks)
        pairs = pairing.pair(paths, find_masks(masks, class_list, problems, paths), problems)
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


def require_distinct_stems(
    entries: Sequence[Entry],
    title: str,
    renamed: Callable[[PurePosixPath], PurePosixPath] = PurePosixPath,
) -> None:
    """As a disk that ignores case and the form of accents would compare them."""
    require_distinct(
        entries,
        lambda name: unicodedata.normalize("NFC", str(renamed(name).with_suffix(""))).casefold(),
        f"can't both be in {title}, which knows a photograph by its name without the suffix. "
        "Rename one, or export to COCO",
    )


class Source:
    """Reads one mask at a time. `classes` never has the background.

    With no `min_area`, only the model's own masks lose their specks.
    """

    def __init__(
        self,
        entries: Sequence[Entry],
        class_list: ClassList,
        leave_out: Sequence[str],
        min_area: float | None,
        per_class: bool,
        counting: jobs.Counting,
        problems: Problems,
    ) -> None:
        self.entries, self.class_list, self.problems = entries, class_list, problems
        self._min_area, self._per_class, self._counting = min_area, per_class, counting
        self.annotations = self.specks = 0
        masks, left_out = [entry.mask for entry in entries], set(map(class_key, leave_out))
        known = classes_of(masks, class_list)
        require_among("--leave-out", left_out, [BACKGROUND, *known])
        self.classes = tuple(name for name in known if class_key(name) not in left_out)
        self.labels = {name: label for label, name in enumerate(self.classes)}
        self._names = {class_key(name): name for name in self.classes}
        warn_of_unsearched(masks, self.classes, "exported as background")

    def _pieces(self, found: LabelMap, mask: Mask) -> Objects:
        numbers = (self.labels.get(self._names.get(class_key(n), ""), VOID) for n in found.names)
        labels = relabelled(found.labels, numbers, VOID)
        if mask.author == "model" or (mask.author == "unknown" and self._min_area):
            labels, specks = without_specks(
                labels, MIN_AREA if self._min_area is None else self._min_area
            )
            self.specks += specks
        wholes = [
            replace(each, name=self.classes[label])
            for label, each in regions_of(labels)
            if label != VOID
        ]
        pieces = (
            wholes if self._per_class else [piece for each in wholes for piece in pieces_of(each)]
        )
        certainty = certainty_in(mask.certainty) if mask.certainty else None
        return Objects(labels.shape, [scored(each, labels.shape, certainty) for each in pieces])

    def _with_stored(self, found: LabelMap, path: Path) -> Objects:
        """As they are, but for what a person has changed in the mask since."""
        names = [*found.names, *[BACKGROUND] * (not background_class(found.names))]
        behind = names.index(background_class(names) or "")
        labels = np.where(found.labels < 0, behind, found.labels)
        return agreeing(read_objects(path, labels.shape), labels, names, None)

    def _wanted(self, found: Objects, crowds: bool) -> Objects:
        things = [
            replace(each, name=self._names[key])
            for each in found.found
            if (key := class_key(each.name)) in self._names and (crowds or not each.crowd)
        ]
        if not self._per_class:
            return replace(found, found=things)
        by_class: dict[str, list[Object]] = defaultdict(list)
        for each in things:
            by_class[each.name].append(each)
        return Objects(found.shape, list(map(joined, by_class.values())))

    def _in_turn(self) -> Iterator[Entry]:
        with self._counting("exporting", len(self.entries)) as advance:
            for entry in self.entries:
                yield entry
                advance(1)

    def objects(self, crowds: bool = True) -> Iterator[tuple[Entry, Objects]]:
        """One for each annotation. After a bad mask it only checks the rest, and raises."""
        with_crowds = []
        for entry in self._in_turn():
            there = entry.photograph if entry.photograph and entry.photograph.is_file() else None
            with self.problems.of(entry.mask.title):
                found = read_upright(entry.mask, there)
                if entry.mask.objects and isinstance(found, LabelMap):
                    found = self._with_stored(found, entry.mask.objects)
            if self.problems.found:
                continue
            if isinstance(found, LabelMap):
                objects = self._pieces(found, entry.mask)
            else:
                objects = self._wanted(found, crowds)
                with_crowds += [entry.name] * any(each.crowd for each in found.found)
            self.annotations += len(objects.found)
            yield entry, objects
        self.problems.raise_any()
        if with_crowds and not crowds:
            warnings.warn(
                f"this format has no crowds, so they are left out of {some_of(with_crowds)}",
                stacklevel=1,
            )
