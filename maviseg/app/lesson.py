"""The examples that one tab has collected."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import maviseg

Bank = maviseg.PrototypeBank


def _merged(first: Bank | None, second: Bank | None) -> Bank | None:
    return first.merge(second) if first and second else first or second


@dataclass(frozen=True)
class Lesson:
    """The open photograph's example is kept apart, so that a better mask of it can replace it."""

    earlier: Bank | None = None
    bank: Bank | None = None  # with that example

    def with_example(self, ready: maviseg.PreparedImage, result: maviseg.Segmentation) -> "Lesson":
        return Lesson(self.earlier, _merged(self.earlier, maviseg.harvest([ready], masks=[result])))

    def moved_on(self) -> "Lesson":
        """To another photograph."""
        return Lesson(self.bank, self.bank)

    def renamed(self, names: Mapping[str, str]) -> "Lesson":
        def rename(bank: Bank | None) -> Bank | None:
            if bank is None or names.keys().isdisjoint(bank.concepts):
                return bank
            return replace(bank, concepts=tuple(names.get(name, name) for name in bank.concepts))

        return Lesson(rename(self.earlier), rename(self.bank))

    def file(self) -> bytes:
        if self.bank is None:
            raise ValueError("There is no bank yet. Make a mask, and add it as an example.")
        with tempfile.TemporaryDirectory() as folder:
            self.bank.save(path := Path(folder, "bank"))
            return path.read_bytes()
