"""Which mask goes with which photograph."""

import os
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePath

from maviseg.common.names import name_key
from maviseg.io import folders
from maviseg.masks.mask import Mask, some_of

# What tools add to a photograph's stem.
_ADDED = re.compile(r"[._ -](masks?|labels?|seg|segmentation|gt|l)$")
_MASK_SUFFIXES = (".png", ".bmp", ".gif", ".tif", ".tiff")


def _stems(name: PurePath) -> list[str]:
    """Those of the photographs that a mask of this name may be for, the likeliest first."""
    stem = name_key(name.stem)
    bare = _ADDED.sub("", stem)
    inner = PurePath(bare or ".")  # as in dog.jpg.png
    named = bool(inner.suffix) and inner.suffix in folders.picture_suffixes()
    return list(dict.fromkeys([stem, bare, *[inner.stem] * named]))


def photographs_among(paths: Iterable[Path], masks: Path) -> list[Path]:
    """As `find_images`, less the masks that lie in or below the same folders."""
    tops, real = list(paths), Path(os.path.realpath(masks))
    inside = all(not Path(os.path.realpath(top)).is_relative_to(real) for top in tops)
    found = folders.find_images(tops, skip=masks if inside else None)
    by_stem = defaultdict(list)
    for path in found:
        by_stem[name_key(path.stem)].append(path)

    def is_mask(path: Path) -> bool:
        if not Path(os.path.realpath(path)).is_relative_to(real):
            return False
        own, *shorter = _stems(path)
        twin = any(each.suffix.lower() not in _MASK_SUFFIXES for each in by_stem[own])
        return any(map(by_stem.get, shorter)) or (twin and path.suffix.lower() in _MASK_SUFFIXES)

    return [path for path in found if not is_mask(path)]


def _fit(mask: Mask, photograph: Path, stem_rank: int) -> tuple[int, ...]:
    """Greater for a closer likeness of their names and folders."""
    made_of = mask.folder and os.path.realpath(mask.folder / mask.name)
    mine, its = (
        [name_key(part) for part in reversed(parts[:-1])]
        for parts in (mask.name.parts, photograph.absolute().parts)
    )
    shared = [*map(str.__eq__, mine, its), False].index(False)
    # Two photographs may differ only in their suffixes, or only in letter case.
    texts = mask.name.name, mask.name.stem
    named = name_key(photograph.name) in map(name_key, texts), photograph.stem == mask.name.stem
    return made_of == os.path.realpath(photograph), shared, *named, -stem_rank, -len(mine)


def pair(photographs: Sequence[Path], masks: Sequence[Mask]) -> dict[Path, Mask]:
    """The closest pairs first, in the photographs' order. It warns of whatever is left over."""
    by_stem, offers = defaultdict(list), defaultdict(list)
    for path in photographs:
        by_stem[name_key(path.stem)].append(path)
    for mask in masks:
        for rank, stem in enumerate(_stems(mask.name)):
            for path in by_stem.get(stem, ()):
                offers[_fit(mask, path, rank)].append((path, mask))
    pairs: dict[Path, Mask] = {}
    used: dict[Mask, Path] = {}
    for fit in sorted(offers, reverse=True):
        for path, mask in [(p, m) for p, m in offers[fit] if p not in pairs and m not in used]:
            if path in pairs:
                raise ValueError(f"both {pairs[path].title} and {mask.title} are named for {path}")
            if mask in used:
                raise ValueError(
                    f"{mask.title} could be for {used[mask]} or {path}; rename one, or keep the "
                    "masks in subfolders like the photographs'"
                )
            pairs[path], used[mask] = mask, path
    if not pairs:
        raise ValueError(
            f"no mask is named for a photograph. The photographs are {some_of(photographs)}, and "
            f"the masks {some_of(mask.title for mask in masks)}"
        )
    if alone := [path for path in photographs if path not in pairs]:
        warnings.warn(f"left out, since there is no mask for them: {some_of(alone)}", stacklevel=1)
    if spare := [mask.title for mask in masks if mask not in used]:
        warnings.warn(
            f"left out, since there is no photograph for them: {some_of(spare)}", stacklevel=1
        )
    return {path: pairs[path] for path in photographs if path in pairs}
