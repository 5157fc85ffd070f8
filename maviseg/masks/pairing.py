"""Which mask goes with which photograph."""

import itertools
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

from maviseg.common.names import name_key
from maviseg.io import folders
from maviseg.io.digests import Candidate
from maviseg.masks import cvat
from maviseg.masks.mask import Mask, Problems, some_of
from maviseg.masks.own import without_corrections

Keys = dict[Any, list[Hashable]]

_STALE = "since their photographs have been replaced or removed"
# What tools add to a photograph's stem.
_ADDED = re.compile(r"[._ -](masks?|labels?|seg|segmentation|gt|l)$")
_UPLOAD_PREFIX = re.compile(r"^[0-9a-f]{8}-")  # Label Studio's
_MOST_COMPARED = 100  # of one name in like folders. Any more are as ambiguous as these
_MASK_SUFFIXES = (".png", ".bmp", ".gif", ".tif", ".tiff")


def _stems(name: PurePath) -> list[str]:
    """Those of the photographs that a mask of this name may be for, the likeliest first."""
    stem = name_key(name.stem)
    bare = _ADDED.sub("", stem)
    inner = PurePath(bare or ".")  # as in dog.jpg.png
    named = bool(inner.suffix) and inner.suffix in folders.picture_suffixes()
    return list(dict.fromkeys([stem, bare, *[inner.stem] * named, _UPLOAD_PREFIX.sub("", stem)]))


def photographs_among(paths: Iterable[Path], masks: Path) -> list[Path]:
    """As `find_images`, less the masks that lie in or below the same folders."""
    tops, real = list(paths), Path(os.path.realpath(masks))
    inside = all(not Path(os.path.realpath(top)).is_relative_to(real) for top in tops)
    found = folders.find_images(tops, skip=masks if inside else None)
    found = without_corrections(found, masks)
    by_stem = defaultdict(list)
    for path in found:
        by_stem[name_key(path.stem)].append(path)

    def is_mask(path: Path) -> bool:
        if not Path(os.path.realpath(path)).is_relative_to(real):
            return False
        if {cvat.CLASSES, cvat.OBJECTS} & set(path.parts):
            return True
        own, *shorter = _stems(path)
        shorter = [stem for stem in shorter if stem != _UPLOAD_PREFIX.sub("", own)]
        twin = any(each.suffix.lower() not in _MASK_SUFFIXES for each in by_stem[own])
        return any(map(by_stem.get, shorter)) or (twin and path.suffix.lower() in _MASK_SUFFIXES)

    return [path for path in found if not is_mask(path)]


def _folders(path: PurePath) -> tuple[str, ...]:
    return tuple(name_key(part) for part in reversed(path.parts[:-1]))


def _stems_of(mask: Mask) -> list[str]:
    """A labelme file may have been renamed with its photograph, and still state the old name."""
    alone = len(mask.files) == 1 and mask.title == str(mask.files[0])
    return list(dict.fromkeys([*_stems(mask.name), *(_stems(mask.files[0]) if alone else ())]))


def _fit(mask: Mask, photograph: Path) -> tuple[int, ...]:
    """Greater for a closer likeness of names. Two may differ only in suffix or letter case."""
    stems, stem = _stems_of(mask), name_key(photograph.stem)
    texts = mask.name.name, mask.name.stem
    named = name_key(photograph.name) in map(name_key, texts), photograph.stem == mask.name.stem
    return *named, -stems.index(stem) if stem in stems else 0, -len(mask.name.parts)


def _alike(photographs: Sequence[Path], masks: Sequence[Mask]) -> Iterator[tuple[Keys, Keys]]:
    """What photographs and masks are known by: first their exact place, then ever fewer folders."""
    yield (
        {path: [os.path.realpath(path)] for path in photographs},
        {mask: [os.path.realpath(mask.photograph)] for mask in masks if mask.photograph},
    )
    above = {path: (name_key(path.stem), _folders(path.absolute())) for path in photographs}
    own = {mask: (_stems_of(mask), _folders(mask.name)) for mask in masks}
    for depth in range(max((len(each) for _, each in own.values()), default=0), -1, -1):
        yield (
            {path: [(stem, each[:depth])] for path, (stem, each) in above.items()},
            {
                mask: [(stem, each[:depth]) for stem in stems]
                for mask, (stems, each) in own.items()
                if len(each) >= depth
            },
        )


def _by_key(keys: Keys, taken: Container[Any]) -> dict[Hashable, list[Any]]:
    groups = defaultdict(list)
    for each, own in keys.items():
        for key in () if each in taken else own:
            groups[key].append(each)
    return groups


def _closest_first(photographs: Sequence[Path], masks: Sequence[Mask]) -> dict[Mask, Path]:
    pairs, used = dict[Path, Mask](), dict[Mask, Path]()
    seen = {path: Candidate(path) for path in photographs}
    for of_photographs, of_masks in _alike(photographs, masks):
        free, offers = _by_key(of_photographs, pairs), defaultdict(list)
        for key, waiting in _by_key(of_masks, used).items():
            both = itertools.product(free.get(key, [])[:_MOST_COMPARED], waiting[:_MOST_COMPARED])
            for path, mask in both:
                if mask.digests.allow(seen[path]):
                    offers[_fit(mask, path)].append((path, mask))
        for fit in sorted(offers, reverse=True):
            for path, mask in [(p, m) for p, m in offers[fit] if p not in pairs and m not in used]:
                if path in pairs:
                    raise ValueError(
                        f"both {pairs[path].title} and {mask.title} are named for {path}"
                    )
                if mask in used:
                    raise ValueError(
                        f"{mask.title} could be for {used[mask]} or {path}; rename one, or keep "
                        "the masks in subfolders like the photographs'"
                    )
                pairs[path], used[mask] = mask, path
    return used


def _is_stale(spare: Mask, stems: set[str]) -> bool:
    """As against one whose photograph is well, and only wasn't given."""
    if spare.photograph:
        return not spare.digests.allow(spare.photograph)
    return any(spare.digests) and not stems.isdisjoint(_stems_of(spare))


def _warn_of_stale(masks: Sequence[Mask]) -> None:
    if masks:
        warnings.warn(f"left out, {_STALE}: {some_of((m.title for m in masks), 50)}", stacklevel=1)


def pair(
    photographs: Sequence[Path], masks: Sequence[Mask], problems: Problems
) -> dict[Path, Mask]:
    """In the photographs' order. It warns of whatever is left over."""
    pairs, paired = dict[Path, Mask](), set[Mask]()
    for by_model in (True, False):  # any other mask takes the place of the model's
        try:
            found = _closest_first(
                photographs, [m for m in masks if (m.author == "model") == by_model]
            )
        except ValueError as error:
            problems.raise_any(str(error))
        pairs |= {path: mask for mask, path in found.items()}
        paired.update(found)
    spare = [mask for mask in masks if mask not in paired]
    stems = {name_key(path.stem) for path in photographs}
    stale = {mask: _is_stale(mask, stems) for mask in spare}
    _warn_of_stale(list(filter(stale.get, spare)))
    if not pairs:
        problems.raise_any(
            "no mask is named for a photograph that it fits. The photographs are "
            f"{some_of(photographs)}, and the masks {some_of(mask.title for mask in masks)}. "
            "There must be one mask for each photograph, under its name: rename them, or export "
            "them from your tool as COCO"
        )
    if alone := [path for path in photographs if path not in pairs]:
        warnings.warn(f"left out, since there is no mask for them: {some_of(alone)}", stacklevel=1)
    if lone := [mask.title for mask in spare if not stale[mask]]:
        warnings.warn(
            f"left out, since there is no photograph for them: {some_of(lone)}", stacklevel=1
        )
    return {path: pairs[path] for path in photographs if path in pairs}


def as_recorded(masks: Sequence[Mask], problems: Problems) -> list[Mask]:
    """Those that name their photographs, less the stale and the outranked."""
    if nameless := [mask.title for mask in masks if not mask.names_its_photograph]:
        problem = (
            f"these don't say which photographs they are masks of: {some_of(nameless)}. "
            "To export them, give the photographs' folder as --images"
        )
        if not (masks := [mask for mask in masks if mask.names_its_photograph]):
            problems.raise_any(problem)
        warnings.warn(problem, stacklevel=1)
    fresh = {m: not m.photograph or m.digests.allow(m.photograph) for m in masks}
    if not any(fresh.values()):
        problems.raise_any(
            f"no mask is left, {_STALE}: {some_of(mask.title for mask in masks)}. If they have "
            "only moved, give their folder as --images"
        )
    _warn_of_stale([mask for mask in masks if not fresh[mask]])
    others = {m.photograph for m in masks if fresh[m] and m.photograph and m.author != "model"}
    return [m for m in masks if fresh[m] and not (m.author == "model" and m.photograph in others)]
