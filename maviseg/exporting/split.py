"""Which photographs are for training, and which for validation."""

import os
import warnings
from collections.abc import Sequence
from pathlib import PurePosixPath

from maviseg.io import files

_FOLDERS = {"train": "train", "val": "val", "valid": "val", "validation": "val", "test": "test"}


def _lot(name: PurePosixPath) -> float:
    """From 0 to 1, by its name alone, so that other photographs may come and go."""
    return int(files.digest_of(os.fsencode(name.with_suffix(""))), 16) / 2**64


def _by_folder(name: PurePosixPath) -> str | None:
    return next(filter(None, (_FOLDERS.get(part.lower()) for part in name.parts[:-1])), None)


def split(names: Sequence[PurePosixPath], share: float) -> dict[str, list[PurePosixPath]]:
    """A split that folders have made already is kept. Trainers need both sides to have some."""
    already = {"train", "val"} <= set(map(_by_folder, names))
    sides: dict[str, list[PurePosixPath]] = {"train": [], "val": []}
    for name in names:
        side = (already and _by_folder(name)) or ("val" if _lot(name) < share else "train")
        sides.setdefault(side, []).append(name)
    if not already and (len(names) < 2 or not share):
        if share:
            warnings.warn(
                "one photograph can't be split, so val is the same as train", stacklevel=1
            )
        return {"train": list(names), "val": list(names)}
    for empty, full, nearest in (("val", "train", min), ("train", "val", max)):
        if not sides[empty]:
            sides[empty].append(moved := nearest(sides[full], key=_lot))
            sides[full].remove(moved)
    return sides
