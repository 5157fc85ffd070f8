"""What the numbers and colours in masks stand for."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from maviseg.common.names import clean_name
from maviseg.core.vocabulary import IGNORED, Concepts, Vocabulary, without_shared_synonyms
from maviseg.io.class_lists import Numbered, class_list_text, lines_and_structure, parse_classes
from maviseg.masks import colour_tables
from maviseg.masks.colour_tables import Colour
from maviseg.masks.mask import BACKGROUND, class_key


@dataclass(frozen=True)
class ClassList:
    """A class list. It is empty if the user gave none."""

    words: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of each class, in order
    numbers: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[Colour, str] = field(default_factory=dict)
    title: str = "the class list"
    ids: Mapping[str, int] = field(default_factory=dict)  # if the list itself states any

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.words)

    @property
    def has_background(self) -> bool:
        return BACKGROUND in map(class_key, self.words)

    @classmethod
    def of(cls, concepts: Concepts | Mapping[str, Any] | Path | None) -> "ClassList":
        """From what a call takes, from {name: colour}, or from a file."""
        if concepts is None:
            return cls()
        if isinstance(concepts, Path):
            return cls.read(concepts)
        if isinstance(concepts, str):
            return cls.parse(concepts)
        if isinstance(concepts, Mapping) and (colours := colour_tables.by_name(concepts)):
            return cls._made(list(concepts), None, colours)
        return cls._made(concepts, None, {})

    @classmethod
    def in_colours(cls, names: Sequence[str], colours: Iterable[Any], title: str) -> "ClassList":
        """Of masks that bring their own."""
        by_colour = dict(zip(colours, names, strict=True))
        distinct = by_colour if len(by_colour) == len(names) else {}  # they repeat in a long list
        return cls(dict.fromkeys(names, ()), dict(enumerate(names)), distinct, title)

    @classmethod
    def read(cls, path: Path, synonyms: bool = False) -> "ClassList":
        with class_list_text(path) as (text, suffix):
            return replace(cls.parse(text, suffix, synonyms), title=str(path))

    @classmethod
    def parse(cls, text: str, suffix: str = "", synonyms: bool = False) -> "ClassList":
        lines, structure = lines_and_structure(text, suffix)
        inner = (
            (each for key, each in structure.items() if "colo" in str(key).lower())
            if isinstance(structure, dict)
            else ()
        )
        for table in (structure, *inner):
            if (
                isinstance(table, dict)
                and not all(map(str.isdecimal, table))
                and colour_tables.by_name(table)
            ):
                return cls.of(table)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the classes' ids")  # here they are heeded
            classes = parse_classes(text, suffix, synonyms)
        ids = classes.ids if isinstance(classes, Numbered) else None
        if synonyms and isinstance(classes, list):
            classes = without_shared_synonyms(classes)
        names = Vocabulary.as_listed(classes).names
        colours = colour_tables.in_list(lines, structure, names)
        return cls._made(classes, ids, colours)

    @classmethod
    def _made(
        cls, concepts: Concepts, ids: Sequence[int] | None, colours: Mapping[str, Colour]
    ) -> "ClassList":
        words = Vocabulary.as_listed(concepts).classes
        first = -1 if next(iter(words)) == IGNORED else 0  # as labelme counts
        numbers = dict(zip(ids or range(first, first + len(words)), words, strict=True))
        by_colour: dict[Colour, str] = {}
        for name, colour in colours.items():
            by_colour.setdefault(colour, clean_name(name))
        # Numbers that only looked like colours, or a table that no mask can be read by.
        usable = len(by_colour) == len(colours)
        stated = {name: number for number, name in numbers.items()} if ids else {}
        return cls(words, numbers, by_colour if usable else {}, ids=stated)

    def with_background(self) -> "ClassList":
        """Unless the list numbers its classes from elsewhere, the background takes number 0."""
        if self.has_background or not self.words:
            return self
        shift = 0 in self.numbers
        numbers = {0: BACKGROUND} | {n + shift: name for n, name in self.numbers.items()}
        return replace(self, words={BACKGROUND: (BACKGROUND,), **self.words}, numbers=numbers)
