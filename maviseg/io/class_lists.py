"""Class lists as people keep them: plain, numbered, or in a table, JSON or YAML."""

import contextlib
import csv
import itertools
import json
import re
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import yaml

from maviseg.io.text import INVISIBLE

ClassList = list[str] | dict[str, list[str]]

# A comment, a Markdown fence, or the line with which Excel names its separator.
_NOT_CLASSES = re.compile(r'\s*(#|```|"?sep=.?"?$)')
# Outside double quotes, each of these separates classes as a comma does.
_SEPARATORS = re.compile(r'(^|(?<=[,;\t，；、､،]))\s*"(?:[^"]|"")*"|(?P<separator>[;\t，；、､،])')
# In the order of preference.
_NAME_KEYS = (
    *("names", "name", "class_names", "class_name", "classname", "display_name", "displayname"),
    *("label_name", "category_name", "id2label", "classes", "class", "categories", "category"),
    *("labels", "label", "concepts", "concept"),
)
_ID_KEYS = ("id", "idx", "index", "no", "number", "class_id", "category_id", "label_id", "trainid")
_NUMBERED = re.compile(r"(\d{1,9})(\s*[):=]\s*|\.\s+|\.(?=\D)|\s+[-–]\s+|\s+)(\S.*)")
_LONGEST_NAME = 2000
_NO_NAMES = "it is a table with no names of classes in it"


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?\d+([.,]\d+)?%?", cell) is not None


def _is_id(value: Any) -> bool:
    return re.fullmatch(r"-?\d{1,9}", str(value).strip()) is not None


def _heading(cell: Any) -> str:
    return re.sub(r"[\s-]+", "_", str(cell).strip().casefold())


def _in_order(ids: Sequence[Any], names: Sequence[Any]) -> list[Any]:
    numbers = [int(each) for each in ids]
    if blank := [n for n, name in zip(numbers, names, strict=True) if not str(name).strip()]:
        raise ValueError(f"the id {blank[0]} has no name")
    if len(set(numbers)) < len(numbers):
        twice = next(number for number in numbers if numbers.count(number) > 1)
        raise ValueError(f"the id {twice} is given to two classes; join their words with |")
    if sorted(numbers) != list(range(len(numbers))):
        warnings.warn(
            "the classes' ids don't count up from 0. Masks number the classes from 0, in the "
            "order of their ids",
            stacklevel=2,
        )
    return [name for _, name in sorted(zip(numbers, names, strict=True))]


def _from_structure(value: Any) -> ClassList:
    """From parsed JSON or YAML."""
    if isinstance(value, dict):
        named = {_heading(key): inner for key, inner in value.items()}
        if key := next((k for k in _NAME_KEYS if isinstance(named.get(k), list | dict)), None):
            return _from_structure(named[key])
        if all(map(_is_id, value)):
            return _from_structure(_in_order(list(value), list(value.values())))
        if all(map(_is_id, value.values())):
            return _in_order(list(value.values()), list(value))
        lists = [words for words in value.values() if isinstance(words, list)]
        groups = {name: [w] if isinstance(w, str) else w for name, w in value.items()}
        if lists and all(
            isinstance(g, list) and all(isinstance(w, str) for w in g) for g in groups.values()
        ):
            return groups
    elif isinstance(value, list):
        if all(isinstance(entry, str) for entry in value):
            return [entry for entry in value if entry.strip()]
        if all(isinstance(entry, dict) for entry in value):
            records = [{_heading(key): cell for key, cell in entry.items()} for entry in value]
            name, number = (
                next((k for k in keys if all(k in r for r in records)), None)
                for keys in (_NAME_KEYS, _ID_KEYS)
            )
            if name and all(isinstance(record[name], str) for record in records):
                names = [record[name] for record in records]
                ids = [record.get(number or "") for record in records]
                return _in_order(ids, names) if all(map(_is_id, ids)) else names
    raise ValueError(
        "it holds no list of classes: give a list of names, a mapping from id to name, or either "
        "under the key `names`"
    )


def _parse_structure(body: str, suffix: str) -> Any:
    """None if it is neither JSON nor YAML."""
    bracketed = body.startswith(("[", "{")) and body.endswith(("]", "}"))
    keyed = re.search(r"^(names|classes|categories|labels)\s*:\s*([\[{#].*)?$", body, re.MULTILINE)
    bulleted = all(line.lstrip().startswith("- ") for line in body.splitlines())
    declared = suffix in (".json", ".yaml", ".yml") or keyed or body.startswith(('["', '{"'))
    if not (declared or bracketed or (body and bulleted)):
        return None
    with contextlib.suppress(ValueError, RecursionError):
        return json.loads(body)
    try:
        # The base loader builds only strings, lists and dicts, so a class named "no" stays a name.
        return yaml.load(body, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        if not declared:
            return None
        raise ValueError(
            f"it is not valid JSON or YAML: {' '.join(str(error).split())[:200]}"
        ) from error


def _cells(line: str) -> list[str]:
    line = _SEPARATORS.sub(lambda match: "," if match["separator"] else match[0], line)
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], skipinitialspace=True), [])]
    except csv.Error as error:
        raise ValueError(f"a line of {len(line):,} characters is no list of classes") from error
    return cells


def _name_column(rows: list[list[str]], header: list[str] | None) -> list[str]:
    columns = list(itertools.zip_longest(*rows, fillvalue=""))
    headings = [*map(_heading, header or []), *[""] * len(columns)]
    texts = [n for n, column in enumerate(columns) if any(c and not _is_number(c) for c in column)]
    named = [n for key in _NAME_KEYS for n in texts if headings[n] == key]
    if not texts:
        raise ValueError(_NO_NAMES)
    if len(texts) > 1 and not named:
        raise ValueError(
            f"it is a table with {len(texts)} columns of text; head the classes' one with `name`"
        )
    names = columns[(named or texts)[0]]
    if not all(names):
        raise ValueError(f"the row {','.join(rows[names.index('')])!r} has no name")
    numbered = [n for n, column in enumerate(columns) if all(map(_is_id, column))]
    ids = [n for key in _ID_KEYS for n in numbered if headings[n] == key]
    ids += [n for n in numbered if n == 0 and headings[n] in ("", *_NAME_KEYS)]
    ids += numbered if header is None and len(columns) == 2 else []
    return _in_order(columns[ids[0]], names) if ids else list(names)


def _from_table(rows: list[list[str]], suffix: str) -> list[str] | None:
    """None unless a header or a column of numbers shows that the rows are a table."""
    tabular = suffix in (".csv", ".tsv")

    def has_numbers(body: list[list[str]]) -> bool:
        return any(all(map(_is_number, column)) for column in zip(*body, strict=False))

    cells = [cell for row in rows for cell in row if cell]
    headed = len(cells) > 1 and _heading(cells[0]) in _ID_KEYS
    if tabular and headed and all(_is_id(c) or _heading(c) in _NAME_KEYS for c in cells[1:]):
        raise ValueError(_NO_NAMES)
    for position, row in enumerate(rows[:-1][:5]):  # a title may stand above the header
        headings, body = set(map(_heading, row)), rows[position + 1 :]
        names, ids = headings & set(_NAME_KEYS), headings & set(_ID_KEYS)
        wide = len(row) > 1 and all(len(each) > 1 for each in body)
        if names and ((tabular and position == 0) or (wide and (ids or has_numbers(body)))):
            return _name_column(body, row)
    if len(rows) > 1 and all(sum(map(bool, row)) > 1 for row in rows[1:]):
        if has_numbers(rows) and len(rows[0]) > 1:
            return _name_column(rows, None)
        if has_numbers(rows[1:]) and len(rows) > 2:
            return _name_column(rows[1:], rows[0])
    return None


def _without_numbers(entries: list[str], text: str) -> list[str]:
    """A number that counts is an id. One that doesn't, as in "747 jet", belongs to the name."""
    headed = bool(entries) and re.fullmatch(
        r"(?i)(id|index|idx|no\.?)[\s:]+(name|class|label)", entries[0]
    )
    listed = entries[1:] if headed else entries
    matches = [
        match
        for entry in listed
        if f'"{entry}"' not in text and (match := _NUMBERED.fullmatch(entry))
    ]
    if len(matches) < max(len(listed), 2):
        counting = [int(match[1]) for match in matches[:2]] in ([0, 1], [1, 2])
        if (
            counting
            and all(_NUMBERED.match(line.strip()) for line in text.splitlines())
            and "\n" in text
        ):
            raise ValueError("a numbered line holds several names; join a class's words with |")
        return entries
    ids, names = [int(match[1]) for match in matches], [match[3] for match in matches]
    if headed or all(match[2].strip() for match in matches):
        return _in_order(ids, names)
    if len(set(names)) < len(names) or min(ids) >= 100 or len(set(ids)) < len(ids):
        return entries
    if min(ids) <= 1 and max(ids) - min(ids) < len(ids) + len(ids) // 4:
        return _in_order(ids, names)
    if ids != sorted(ids) or max(ids) >= 256:
        return entries
    raise ValueError(
        f"every class begins with a number, as {entries[0]!r} does. If those are ids, write "
        f"'{ids[0]}: {names[0]}'; if they belong to the names, put the names in double quotes"
    )


def parse_classes(text: str, suffix: str = "") -> ClassList:
    """`suffix` is the file's, in lower case, if the text came from one."""
    lines = text.translate(INVISIBLE).splitlines()
    lines = [line for line in lines if line.strip() and not _NOT_CLASSES.match(line)]
    body = "\n".join(lines)
    structure = _parse_structure(textwrap.dedent(body.replace("\u00a0", " ")).strip(), suffix)
    if structure is not None:
        return _from_structure(structure)
    rows = [row for row in map(_cells, lines) if any(row)]
    entries = _from_table(rows, suffix)
    if entries is None:
        entries = _without_numbers([cell for row in rows for cell in row if cell], body)
    if longest := [entry for entry in entries if len(entry) > _LONGEST_NAME]:
        raise ValueError(
            f"the class {longest[0][:30]!r}… has {len(longest[0]):,} characters; the limit is "
            f"{_LONGEST_NAME:,}. Separate classes with commas or line ends"
        )
    return entries
