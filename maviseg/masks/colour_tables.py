"""The colours that a class list gives its classes, once their names are known."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from maviseg.common.names import clean_name

Colour = tuple[int, int, int]

_HEX = re.compile(r"#([0-9a-fA-F]{6})(?:[0-9a-fA-F]{2})?\b")
_NUMBER = re.compile(r"\b\d+(?:\.\d+)?(?:[eE][-+]?\d+)?\b")
_CHANNELS = ("r", "g", "b"), ("red", "green", "blue")


def _colour(value: Any) -> Colour | None:
    """From "#ff0000" or [255, 0, 0], with or without an opacity."""
    if isinstance(value, str) and (match := _HEX.fullmatch(value.strip())):
        value = list(bytes.fromhex(match[1]))
    if not (isinstance(value, list | tuple) and len(value) in (3, 4)):
        return None
    if not all(_NUMBER.fullmatch(str(each)) and float(each) in range(256) for each in value):
        return None
    red, green, blue = (int(float(each)) for each in value[:3])
    return red, green, blue


def by_name(mapping: Mapping[str, Any]) -> dict[str, Colour]:
    """Empty unless every value is a colour."""
    colours = {name: colour for name, value in mapping.items() if (colour := _colour(value))}
    return colours if len(colours) == len(mapping) else {}


def _in_records(value: Any, names: Sequence[str]) -> Iterator[tuple[str, Colour]]:
    if isinstance(value, dict):
        record = {str(key).strip().casefold(): cell for key, cell in value.items()}
        named = [clean_name(each) for each in record.values() if isinstance(each, str)]
        offered = [cell for key, cell in record.items() if re.search("colou?r|rgb", key)]
        offered += [[record.get(key) for key in keys] for keys in _CHANNELS]
        name = next((each for each in named if each in names), None)
        if name and (colour := next(filter(None, map(_colour, offered)), None)):
            yield name, colour
        value = list(value.values())
    for inner in value if isinstance(value, list) else ():
        yield from _in_records(inner, names)


def _records(lines: Sequence[str]) -> list[dict[str, str]]:
    """The rows of a table that has a column for each channel."""
    for start, line in enumerate(lines):
        for delimiter in ",;\t":
            headings = {cell.strip(' "').casefold() for cell in line.split(delimiter)}
            if any(headings >= set(keys) for keys in _CHANNELS):
                rows = csv.DictReader(lines[start:], delimiter=delimiter, skipinitialspace=True)
                return [{key: str(cell).strip() for key, cell in row.items()} for row in rows]
    return []


def _in_lines(lines: Sequence[str], names: Sequence[str]) -> Iterator[tuple[str, Colour]]:
    """A name's colour is the rest of its line. An id may precede that, and an opacity follow."""
    lines, rests = [clean_name(line) for line in lines if re.search(r"\d|#\w", line)], {}
    for name in names:
        # "car" is also in the line of "car door".
        if others := [line.replace(name, " ", 1) for line in lines if name in line]:
            rests[name] = min(others, key=lambda rest: sum(map(str.isalpha, _HEX.sub("", rest))))
    numbers = {name: _NUMBER.findall(rest) for name, rest in rests.items()}
    opaque = all(each[-1:] == ["255"] and len(each) > 3 for each in numbers.values())
    for name, rest in rests.items():
        match = _HEX.search(rest)
        if colour := _colour(match[0] if match else numbers[name][: -1 if opaque else None][-3:]):
            yield name, colour


def in_list(lines: Sequence[str], structure: Any, names: Sequence[str]) -> dict[str, Colour]:
    """From what `lines_and_structure` gives."""
    records = structure or _records(lines)
    return dict(_in_records(records, names) if records else _in_lines(lines, names))
