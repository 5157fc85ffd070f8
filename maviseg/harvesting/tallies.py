"""A harvest's progress: sums over a few photographs each, which are known by their stamps."""

import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maviseg.harvesting.by_words import Recipe
from maviseg.io import files, older_releases

VERSION = 3
# A sum can't be undone, so a photograph that changes costs the others in its file too. A large
# pool's file is written only every few photographs, and holds that many times more.
_WRITES_A_FILE, _WRITES_WANTED, _MOST_A_WRITE, _MOST_SECONDS = 32, 1000, 32, 10


class Tally(NamedTuple):
    """Each has a leading axis of recipes."""

    sums: np.ndarray
    counts: np.ndarray
    images: np.ndarray

    def plus(self, other: "Tally | None") -> "Tally":
        return self if other is None else Tally(*map(np.add, self, other))


def _read(path: Path) -> dict[str, Tensor]:
    with files.open_tensors(path, "harvest", VERSION) as (tensors, _):
        return older_releases.with_places(tensors)


def number_of(stamp: str | None) -> int:
    return int(stamp or "0", 16) >> 1


def earlier_tallies(
    folder: Path,
    stamps: Iterable[str | None],
    recipes: Sequence[Recipe],
    trust_version_1: bool,
) -> Iterator[tuple[Tally, list[int]]]:
    """Those whose photographs are all still in the pool, each with their places now.

    A photograph can stand for another if it is the same, and in the same recipes. Of files that
    overlap, the largest counts. The pool's `stamps` are read only if there is any progress.
    """
    sizes = {path: len(_read(path)["places"]) for path in sorted(folder.glob("*.safetensors"))}
    limits = [recipe.pool_size for recipe in recipes] if len(recipes) > 1 else []

    def key(place: int, number: int) -> tuple[int, ...]:
        return number, *(place < limit for limit in limits)

    keys = [key(place, number_of(s)) for place, s in enumerate(stamps if sizes else ())]
    free: dict[tuple[int, ...], set[int]] = defaultdict(set)
    for place, each in enumerate(keys):
        free[each].add(place)
    for path in sorted(sizes, key=lambda path: -sizes[path]):
        places = (stored := _read(path))["places"].tolist()
        if "stamps" in stored:
            wanted = list(map(key, places, stored["stamps"].tolist()))
        else:
            wanted = [keys[place] for place in places] if trust_version_1 else []
        taken = [free[each].pop() for each in wanted if free[each]]
        if len(taken) == len(places):
            yield Tally(*(stored[name].numpy() for name in Tally._fields)), taken
        else:
            for place in taken:
                free[keys[place]].add(place)


class TallyFiles:
    """Writes an attempt's progress through a pool of this size."""

    def __init__(self, stem: Path, size: int) -> None:
        self._stem, self._step = stem, min(max(size // _WRITES_WANTED, 1), _MOST_A_WRITE)
        self._file, self._members = 0, list[tuple[int, int]]()
        self._tally: Tally | None = None
        self._saved, self._when = 0, time.monotonic()

    def keep(self, place: int, stamp: str, tally: Tally) -> None:
        self._tally = tally.plus(self._tally)
        self._members.append((place, number_of(stamp)))
        if len(self._members) % self._step == 0 or time.monotonic() > self._when + _MOST_SECONDS:
            self.save()
        if len(self._members) == self._step * _WRITES_A_FILE:
            self._file, self._tally, self._members, self._saved = self._file + 1, None, [], 0

    def save(self) -> None:
        if self._tally is not None and len(self._members) > self._saved:
            tensors = {name: torch.from_numpy(each) for name, each in self._tally._asdict().items()}
            tensors["places"], tensors["stamps"] = torch.tensor(self._members).T
            files.save_tensors(
                f"{self._stem}-{self._file}.safetensors", "harvest", VERSION, tensors
            )
            self._saved, self._when = len(self._members), time.monotonic()
