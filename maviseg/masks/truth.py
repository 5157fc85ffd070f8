"""A set of masks that have been checked, with one list of classes for all of them."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from maviseg.core.objects import Object, Objects
from maviseg.masks import pairing
from maviseg.masks.class_list import ClassList
from maviseg.masks.find_masks import find_masks, masks_in_memory
from maviseg.masks.fitting import read_upright
from maviseg.masks.mask import (
    BACKGROUND,
    UNPAINTED,
    VOID,
    LabelMap,
    Mask,
    Problems,
    Size,
    class_key,
    class_name,
    flattened,
    is_void,
    relabelled,
    require_named,
    some_of,
)
from maviseg.masks.searched import warn_of_unsearched

# Less than this, and what is unpainted is the gaps in a fully labelled scene, not a background.
_LEAST_BACKGROUND = 0.15


class Truth:
    """Reads every mask once, so that all that is wrong with them is said before any work.

    `background` says whether unpainted pixels are a class. By default their amount decides.
    """

    def __init__(
        self,
        masks: Mapping[Mask, Path | None],
        class_list: ClassList,
        background: bool | None,
        problems: Problems,
    ) -> None:
        self._photographs, self.class_list = masks, class_list
        self._names = {class_key(name): class_name(name) for name in class_list.names}
        self._areas, self._unpainted, self._pixels = Counter[str](), 0, 0
        self._first_seen: dict[str, Mask] = {}
        for mask in masks:
            with problems.of(mask.title):
                self._survey(mask)
        problems.raise_any()
        self._settle_classes(background)
        searched = [name for name in self.classes if self._areas[class_key(name)]]
        warn_of_unsearched(masks, searched, "taken for something else")

    def _read(self, mask: Mask, size: Size | None = None) -> LabelMap:
        found = read_upright(mask, self._photographs[mask], size)
        return flattened(found, mask.classes) if isinstance(found, Objects) else found

    def _survey(self, mask: Mask) -> None:
        labels, names = self._read(mask)
        unpainted, _, *areas = np.bincount(labels.ravel() - UNPAINTED, minlength=len(names) + 2)
        self._unpainted, self._pixels = self._unpainted + unpainted, self._pixels + labels.size
        for name, area in zip(names, areas, strict=True):
            self._names.setdefault(key := class_key(require_named(name)), class_name(name))
            self._areas[key] += int(area)
            if area:
                self._first_seen.setdefault(key, mask)

    def _settle_classes(self, background: bool | None) -> None:
        listed = set(map(class_key, self.class_list.names)) or self._names.keys()
        keys = [key for key in self._names if not is_void(key)]
        others = [key for key in keys if key not in listed and key != BACKGROUND]
        keys = [key for key in keys if key in listed]
        rest = self._unpainted + sum(self._areas[key] for key in others)
        if background is None:
            background = bool(
                BACKGROUND in keys
                or self._areas[BACKGROUND]
                or len(keys) == 1
                or rest >= _LEAST_BACKGROUND * self._pixels
            )
            if rest and not background:
                warnings.warn(
                    f"{rest / self._pixels:.1%} of the masks is in no class, and is left out as "
                    "void. If that is the background, pass --background",
                    stacklevel=1,
                )
        if not background:
            keys = [key for key in keys if key != BACKGROUND]
        elif BACKGROUND not in keys:
            keys.insert(0, BACKGROUND)
        self._labels = {key: label for label, key in enumerate(keys)}
        self.classes = tuple(self._names.get(key, key) for key in keys)
        self._areas[BACKGROUND] += rest
        self._warn_of_others(others)
        self._warn_of_empty_classes()

    def _warn_of_others(self, others: Sequence[str]) -> None:
        fate = BACKGROUND if BACKGROUND in self._labels else "void"
        if strays := [
            f"{self._names[k]} in {self._first_seen[k].title}" for k in others if self._areas[k]
        ]:
            warnings.warn(
                f"taken for {fate}, since {self.class_list.title} lacks them: {some_of(strays)}",
                stacklevel=1,
            )

    def _warn_of_empty_classes(self) -> None:
        where = some_of(dict.fromkeys((*m.files, m.title)[0] for m in self._photographs))
        empty = [name for name in self.classes if not self._areas[class_key(name)]]
        if len(empty) == len(self.classes):
            raise ValueError(f"no class has any pixels in {where}")
        if empty:
            source = f" of {self.class_list.title}" if self.class_list.words else ""
            message = f"these classes{source} have no pixels in {where}: {', '.join(empty)}"
            warnings.warn(message, stacklevel=1)

    def objects(self, mask: Mask) -> list[tuple[int, Object]] | None:
        """With their indices in `classes`. None for a picture of labels."""
        if not isinstance(found := read_upright(mask, self._photographs[mask]), Objects):
            return None
        keyed = ((class_key(each.name), each) for each in found)
        return [
            (self._labels[k], each) for k, each in keyed if k in self._labels and k != BACKGROUND
        ]

    def labels(self, mask: Mask, size: Size | None = None) -> np.ndarray:
        """Indices of `classes`, or VOID. A photograph that isn't a file must give its size."""
        found, names = self._read(mask, size)
        rest = self._labels.get(BACKGROUND, VOID)
        numbers = (VOID if is_void(n) else self._labels.get(class_key(n), rest) for n in names)
        return relabelled(found, numbers, rest)


def labelled_photographs(
    photographs: Iterable[Path], masks: Path, class_list: ClassList, background: bool | None
) -> tuple[dict[Path, Mask], Truth]:
    """From photographs or folders of them, and a folder or a file of masks."""
    class_list = class_list.with_background() if background else class_list
    paths, problems = pairing.photographs_among(photographs, masks), Problems()
    pairs = pairing.pair(paths, find_masks(masks, class_list, problems, paths), problems)
    return pairs, Truth(
        {mask: path for path, mask in pairs.items()}, class_list, background, problems
    )


def labelled_in_turn(
    paths: Sequence[Path | None],
    items: Sequence[object],
    class_list: ClassList,
    background: bool | None,
) -> tuple[list[Mask], Truth]:
    """From a mask for each photograph. Those that aren't files have no path."""
    if len(paths) != len(items):
        raise ValueError(f"there are {len(paths)} pictures, but {len(items)} masks")
    class_list = class_list.with_background() if background else class_list
    masks = masks_in_memory(items, class_list, problems := Problems())
    for mask, path in zip(masks, paths, strict=True):
        if path and not mask.digests.allow(path):
            problems.found.append(f"{mask.title} was made of another picture than {path} now holds")
    return masks, Truth(dict(zip(masks, paths, strict=True)), class_list, background, problems)
