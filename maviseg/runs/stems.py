"""The stem that each input's files get in a folder of masks."""

import contextlib
import itertools
import os
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from maviseg.io import files
from maviseg.io.provenance import LABELS, MASK, OBJECTS, OVERLAY, REVIEW

_USUAL_LONGEST_NAME = 255
# A shortened stem leaves this much for its digest and any ending, so that it is always the same.
_ROOM_AFTER_STEM = 70


def _claims(stem: str) -> set[str]:
    # As a file system that ignores case and the form of accents would compare them.
    endings = MASK, OVERLAY, LABELS, OBJECTS, REVIEW
    return {unicodedata.normalize("NFC", stem + end).casefold() for end in endings}


def _longest_name(folder: Path) -> int:
    """In bytes, on the disk that this folder is to be on."""
    for each in (folder, *folder.absolute().parents):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            if (most := os.pathconf(each, "PC_NAME_MAX")) > 0:
                return min(most, _USUAL_LONGEST_NAME)  # some disks state more than they take
    return _USUAL_LONGEST_NAME


class Stems:
    """An input gets its own where that is free, and otherwise one with -2, -3, ...

    One that is too long for the disk, with the longest of `endings`, is cut and ends in a digest.
    """

    def __init__(self, folder: Path, endings: list[str]) -> None:
        self._endings, self._longest_name = endings, _longest_name(folder)
        self._chosen: dict[Path, str] = {}
        self._taken: set[str] = set()
        # Each stem's numbers go on from the last, or n inputs of one name would try n² of them.
        self._numbers: dict[str, Iterator[int]] = defaultdict(lambda: itertools.count(2))

    def __getitem__(self, origin: Path) -> str:
        return self._chosen[origin]

    def __contains__(self, origin: Path) -> bool:
        return origin in self._chosen

    def items(self) -> list[tuple[Path, str]]:
        return list(self._chosen.items())

    def fitted(self, stem: str) -> str:
        longest = max(len(os.fsencode(ending)) for ending in self._endings)
        if len(whole := os.fsencode(stem)) + longest <= self._longest_name:
            return stem
        start = whole[: max(self._longest_name - _ROOM_AFTER_STEM, 0)].decode(errors="ignore")
        return f"{start}-{files.digest_of(whole)[:8]}"

    def numbered(self, stem: str) -> Iterator[str]:
        return (f"{stem}-{number}" for number in self._numbers[stem.casefold()])

    def choose(
        self, origin: Path, candidates: Iterable[str], allows: Callable[[str], bool]
    ) -> None:
        """The first that is free and allowed, if there is one."""
        for stem in map(self.fitted, candidates):
            if self._taken.isdisjoint(_claims(stem)) and allows(stem):
                self._taken |= _claims(stem)
                self._chosen[origin] = stem
                return
