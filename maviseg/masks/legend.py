"""What the numbers and colours in masks stand for."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from maviseg.core.vocabulary import Concepts, Vocabulary, clean_name, without_shared_synonyms
from maviseg.io.class_lists import Numbered, parse_classes
from maviseg.io.json_and_yaml import parse_json_or_yaml
from maviseg.io.text import read_text
from maviseg.masks.mask import BACKGROUND, class_key

Colour = tuple[int, int, int]

_HEX = re.compile(r"#([0-9a-fA-F]{6})(?:[0-9a-fA-F]{2})?\b")
_BLUE_FIRST = re.compile(r"(?i)\bb(lue)?\W+g(reen)?\W+r(ed)?\b")


@dataclass(frozen=True)
class Legend:
    """A class list. It is empty if the user gave none."""

    words: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # of each class, in order
    numbers: Mapping[int, str] = field(default_factory=dict)
    colours: Mapping[Colour, str] = field(default_factory=dict)
    title: str = "the class list"

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.words)

    @property
    def has_background(self) -> bool:
        return BACKGROUND in map(class_key, self.words)

    @classmethod
    def of(cls, concepts: Concepts | Mapping[str, Any] | Path | None) -> "Legend":
        """From what a call takes, from {name: colour}, or from a file."""
        if concepts is None:
            return cls()
        if isinstance(concepts, Path):
            return cls.read(concepts)
        if isinstance(concepts, str):
            return cls.parse(concepts)
        if isinstance(concepts, Mapping) and (colours := _colours_by_name(concepts)):
            return cls._made(list(concepts), None, colours)
        return cls._made(concepts, None, {})

    @classmethod
    def read(cls, path: Path, synonyms: bool = False) -> "Legend":
        text = read_text(path)
        try:
            found = cls.parse(text, path.suffix.lower(), synonyms)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        return replace(found, title=str(path))

    @classmethod
    def parse(cls, text: str, suffix: str = "", synonyms: bool = False) -> "Legend":
        structure = parse_json_or_yaml(text.strip(), suffix) if text.strip() else None
        if isinstance(structure, dict) and _colours_by_name(structure):
            return cls.of(structure)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the classes' ids")  # here they are heeded
            classes = parse_classes(text, suffix, synonyms)
        ids = classes.ids if isinstance(classes, Numbered) else None
        if synonyms and isinstance(classes, list):
            classes = without_shared_synonyms(classes)
        names = Vocabulary.of(classes).names
        colours = dict(_in_records(structure, names)) if structure else _in_lines(text, names)
        return cls._made(classes, ids, colours)

    @classmethod
    def _made(
        cls, concepts: Concepts, ids: Sequence[int] | None, colours: Mapping[str, Colour]
    ) -> "Legend":
        words = Vocabulary.of(concepts).classes
        first = -1 if next(iter(words)) == "__ignore__" else 0  # as labelme counts
        numbers = dict(zip(ids or range(first, first + len(words)), words, strict=True))
        by_colour: dict[Colour, str] = {}
        for name, colour in colours.items():
            by_colour.setdefault(colour, clean_name(name))
        # Numbers that only looked like colours, or a table that no mask can be read by.
        usable = len(by_colour) == len(colours)
        return cls(words, numbers, by_colour if usable else {})

    def with_background(self) -> "Legend":
        """Unless the list numbers its classes from elsewhere, the background takes number 0."""
        if self.has_background or not self.words:
            return self
        shift = 0 in self.numbers
        numbers = {0: BACKGROUND} | {n + shift: name for n, name in self.numbers.items()}
        return Legend({BACKGROUND: (BACKGROUND,), **self.words}, numbers, self.colours, self.title)


def _colour(value: Any) -> Colour | None:
    """From "#ff0000" or [255, 0, 0], with or without an opacity."""
    if isinstance(value, str) and (match := _HEX.fullmatch(value.strip())):
        value = list(bytes.fromhex(match[1]))
    if not (isinstance(value, list | tuple) and len(value) in (3, 4)):
        return None
    if not all(re.fullmatch(r"[0-9]{1,3}", str(each)) and int(each) < 256 for each in value):
        return None
    return int(value[0]), int(value[1]), int(value[2])


def _colours_by_name(mapping: Mapping[str, Any]) -> dict[str, Colour]:
    colours = {name: colour for name, value in mapping.items() if (colour := _colour(value))}
    return colours if len(colours) == len(mapping) else {}


def _in_records(value: Any, names: Sequence[str]) -> Iterator[tuple[str, Colour]]:
    if isinstance(value, dict):
        named = [clean_name(each) for each in value.values() if isinstance(each, str)]
        colours = [_colour(v) for key, v in value.items() if re.search("(?i)colou?r|rgb", key)]
        if (name := next((n for n in named if n in names), None)) and colours and colours[0]:
            yield name, colours[0]
        value = list(value.values())
    for inner in value if isinstance(value, list) else ():
        yield from _in_records(inner, names)


def _in_lines(text: str, names: Sequence[str]) -> dict[str, Colour]:
    """A name's colour is the rest of its line. An id may precede that, and an opacity follow."""
    lines = [clean_name(line) for line in text.splitlines() if re.search(r"[0-9]|#\w", line)]
    rests = {}
    for name in names:
        others = [line.replace(name, " ", 1) for line in lines if name in line]
        if others:  # "car" is also in the line of "car door"
            rests[name] = min(others, key=lambda rest: sum(map(str.isalpha, _HEX.sub("", rest))))
    numbers = {name: re.findall(r"\b[0-9]+\b", rest) for name, rest in rests.items()}
    opaque = all(each[-1:] == ["255"] and len(each) > 3 for each in numbers.values())
    order = -1 if _BLUE_FIRST.search(text) else 1
    colours = {}
    for name, rest in rests.items():
        match = _HEX.search(rest)
        channels = numbers[name][: -1 if opaque else None][-3:][::order]
        if colour := _colour(match[0] if match else channels):
            colours[name] = colour
    return colours
