"""Class lists as people keep them. A text's form is settled once, and then a parser reads it."""

import contextlib
import csv
import re
import textwrap
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from maviseg.io import name_check
from maviseg.io.json_and_yaml import parse_json_or_yaml
from maviseg.io.text import INVISIBLE, read_text

Classes = list[str] | dict[str, list[str]]
Rows = list[list[str]]

MAX_WORDS, _MOST_COLUMNS = 4096, 256
# Each in the order of preference.
_DELIMITERS = "\t;,，；、､،"
_NAME_KEYS = (
    *("names", "name", "class_names", "class_name", "classname", "display_name", "displayname"),
    *("label_name", "category_name", "id2label", "classes", "class", "categories", "category"),
    *("labels", "label", "concepts", "concept"),
)
_ID_KEYS = ("id", "idx", "index", "no", "number", "class_id", "category_id", "label_id", "trainid")
# A blank line, a comment (not a colour), a Markdown fence, or Excel's line for its delimiter.
_SKIPPED = re.compile(r'\s*(#(?![0-9a-fA-F]{6}[,;\t ])|```|"?sep=.?"?$|$)')
_NOT_READ = {
    "a protobuf label map (.pbtxt)": r"^item ?\{",
    "rich text, a PDF or an Office document": r"\A(\{\\rtf|%PDF-|PK\x03\x04)",
    "XML or HTML": r"\A<(\?xml|!|\w[^<>]*>[\s\S]*</\w)",
    "a Markdown table, drawn with |": r"^\||\A(id|idx|index) ?\|.*\n\d|^[ :+-]*- ?:?\|[ :|+-]+$",
    "source code or settings": r"^[\w.]+ ?= ?[\[({]|\A(\[\w+\]\n\w+ ?=|classes ?=|\(?'[^']*',)",
}
_COLOUR = r"(?:#[0-9a-fA-F]{6}|[(\[]?\d{1,3}(?:(?:, ?| )\d{1,3}){2}[)\]]?)"
_CODE = r"(?:/[A-Za-z]/\w+|[A-Za-z]{1,3}[-_]?(?:0\d+|\d{5,}))"
_DATA = re.compile(rf"[-+]?\d+([.,]\d+)?%?|{_COLOUR}|{_CODE}")
_MARKED_NAMES = (
    r"([^:]+):[\d, ]*:[^:]*:[^:]*",  # CVAT's name:colour:parts:actions
    rf"([^,;\t]*[^,;\t :=\d])(?: ?[:=] ?| ){_COLOUR}",
    rf"(?:{_COLOUR}|{_CODE}|[*•])[ \t:]+([^ \t:\d].*)",
)
_ID_FIRST = re.compile(r"(?P<id>\d{1,9})(?P<mark> ?[):=] ?|\. |\.(?=\D)| [-–] | )(?P<name>\S.*)")
_ID_LAST = re.compile(r"(?P<name>.*[^\d :=])(?P<mark> ?[:=] ?| )(?P<id>\d{1,9})")
_CELL = re.compile(rf' ?(?:"((?:[^"]|"")*)")?([^{_DELIMITERS}]*)[{_DELIMITERS}]?')


class Numbered(list[Any]):
    """Entries in the order of their `ids`."""

    ids: list[int]


def _like(original: list[Any], entries: list[str]) -> list[str]:
    """Other entries for the same classes."""
    if isinstance(original, Numbered):
        original[:] = entries
        return original
    return entries


def _is_id(value: Any) -> bool:
    return isinstance(value, int | str) and bool(re.fullmatch(r" ?-?\d{1,9}(\.0)? ?", str(value)))


def _heading(cell: str) -> str:
    return re.sub(r"[\s-]+", "_", cell.strip().casefold())


def _are_words(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(word, str) for word in value)


def _in_order(ids: Sequence[Any], names: Sequence[Any]) -> list[Any]:
    numbers = [int(float(each)) for each in ids]
    if blank := [n for n, name in zip(numbers, names, strict=True) if not str(name or "").strip()]:
        raise ValueError(f"the id {blank[0]} has no name")
    if twice := [number for number, count in Counter(numbers).items() if count > 1]:
        raise ValueError(f"the id {twice[0]} is given to two classes; join their words with |")
    if sorted(numbers) != list(range(len(numbers))):
        warnings.warn("the classes' ids don't count up from 0, as labels in masks do", stacklevel=2)
    ordered = Numbered(name for _, name in sorted(zip(numbers, names, strict=True)))
    ordered.ids = sorted(numbers)
    return ordered


def _from_structure(value: Any) -> Classes:
    if isinstance(value, dict):
        lists = {name: words for name, words in value.items() if _are_words(words)}
        named = {_heading(key): inner for key, inner in value.items()}
        key = next((k for k in _NAME_KEYS if isinstance(named.get(k), list | dict)), None)
        # A class may be called "label". Keys that are among their own words are classes.
        if key and (key == "names" or len(value) == 1 or not any(n in lists[n] for n in lists)):
            if len(lists) == len(value) > 1 and key in ("label", "class", "category", "concept"):
                raise ValueError(f"`{key}` may be a class or the list; put the list under `names`")
            return _from_structure(named[key])
        if all(map(_is_id, value)):
            return _from_structure(_in_order(list(value), list(value.values())))
        if all(map(_is_id, value.values())):
            return _in_order(list(value.values()), list(value))
        if lists and all(name in lists or isinstance(word, str) for name, word in value.items()):
            return {name: lists.get(name, [word]) for name, word in value.items()}
    elif _are_words(value):
        return _like(value, [entry for entry in value if entry.strip()])
    elif isinstance(value, list) and all(isinstance(entry, dict) for entry in value):
        records = [{_heading(key): cell for key, cell in entry.items()} for entry in value]
        names, ids = (
            max(([r.get(key) for r in records] for key in keys), key=lambda x: -x.count(None))
            for keys in (_NAME_KEYS, _ID_KEYS)
        )
        if any(names) and _are_words(names := [name or "" for name in names]):
            return _in_order(ids if all(map(_is_id, ids)) else range(len(names)), names)
    raise ValueError("it holds no list of classes, nor ids with names; put one under `names`")


def _rows(lines: Sequence[str], delimiter: str) -> Rows:
    rows = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        return [row for raw in rows if any(row := [cell.strip() for cell in raw])]
    except csv.Error:  # a cell that is far too long for a table's
        return []


def _has_data(rows: Rows) -> bool:
    return any(all(map(_DATA.fullmatch, column)) for column in zip(*rows, strict=False))


def _as_table(lines: list[str], tabular: bool) -> tuple[list[str], Rows] | None:
    """The headings and the body, by the first delimiter that shows a header, or else numbers."""
    splits = [_rows(lines, each) for each in _DELIMITERS if any(each in line for line in lines)]
    for rows in splits:
        for position, row in enumerate(rows[:5]):  # a title may stand above the header
            headings, body = list(map(_heading, row)), rows[position + 1 :]
            names, ids = (set(headings) & set(keys) for keys in (_NAME_KEYS, _ID_KEYS))
            declared = tabular and position == 0 and (body or ids or headings[0] == "name")
            wide = body and all(len(each) > 1 for each in body) and (ids or _has_data(body))
            counted = not ids and any(_is_id(cell) and float(cell) <= len(rows) for cell in row)
            if names and len(row) > 1 and (declared or wide) and not counted:
                return headings, body
    for rows in splits:
        if len(rows) > 1 and all(sum(map(bool, row)) > 1 for row in rows[1:]):
            if len(rows[0]) > 1 and _has_data(rows):
                return [], rows
            if len(rows) > 2 and _has_data(rows[1:]):
                return list(map(_heading, rows[0])), rows[1:]
    if tabular and (rows := _rows(lines, "\t")):  # one column, under a heading
        top, body = _heading(rows[0][0]), rows[1:]
        if top in (_NAME_KEYS if body else ["name"]) or (top in _ID_KEYS and _has_data(body)):
            return [top], body
    return None


def _from_table(header: list[str], rows: Rows) -> list[str]:
    width = min(max(map(len, rows), default=0), _MOST_COLUMNS)
    columns = [[row[n] if n < len(row) else "" for row in rows] for n in range(width)]
    headings = header + [""] * width
    texts = [n for n in range(width) if not all(map(_DATA.fullmatch, filter(None, columns[n])))]
    named = [n for key in _NAME_KEYS for n in texts if headings[n] == key]
    named += [n for n in range(width) if headings[n] == "name" and any(columns[n])]
    if len(chosen := named[:1] or texts) != 1:
        held = f"{len(chosen)} columns of text" if chosen else "no names of classes in it"
        raise ValueError(f"it is a table with {held}; head the classes' column with `name`")
    if not all(names := columns[chosen[0]]):
        raise ValueError(f"the row {','.join(rows[names.index('')])[:80]!r} has no name")
    numbered = [n for n in range(width) if n != chosen[0] and all(map(_is_id, columns[n]))]
    ids = [n for key in _ID_KEYS for n in numbered if headings[n] == key]
    ids += [n for n in numbered if n == 0 and headings[n] in ("", *_NAME_KEYS)]
    ids += numbered if not header and width == 2 else []
    return _in_order(columns[ids[0]], names) if ids else names


def _without_ids(entries: list[str]) -> list[str]:
    """A number that counts is an id. One that doesn't, as in "747 jet", belongs to the name."""
    headed = re.fullmatch(r"(?i)(id|index|idx|no\.?)[ :]+(name|class|label)", entries[0])
    for form in _ID_FIRST, _ID_LAST:
        found = [match for each in entries[bool(headed) :] if (match := form.fullmatch(each))]
        if len(found) < max(len(entries) - bool(headed), 2):
            continue
        ids, names = [int(match["id"]) for match in found], [match["name"] for match in found]
        distinct = len(set(names)) == len(set(ids)) == len(ids)
        counting = min(ids) <= 1 and max(ids) - min(ids) < len(ids) + len(ids) // 4
        counting &= form is _ID_FIRST or len(ids) > 2 or min(ids) == 0  # unlike "gate 1, pier 2"
        marked = headed or all(match["mark"] != " " for match in found)
        if (marked and form is _ID_FIRST) or (distinct and (marked or counting)):
            return _in_order(ids, names)
    return entries


def _from_lines(lines: list[str], synonyms: bool) -> tuple[list[str], bool]:
    """The classes, and whether any line holds several names."""
    cells = ([quoted.replace('""', '"') + rest for quoted, rest in _CELL.findall(x)] for x in lines)
    rows = [row for raw in cells if (row := [cell.strip() for cell in raw if cell.strip()])]
    whole, single = ["|".join(row) for row in rows], [cell for row in rows for cell in row]
    entries = whole if synonyms else single
    if rows and not any(re.search(rf'(^|[{_DELIMITERS}]) ?"', line) for line in lines):
        entries = _without_ids(entries)
        if entries == single != whole and _without_ids(whole) != whole:
            raise ValueError("a numbered line holds several names; pass --synonyms")
    return entries, 1 < len(rows) < len(single)


def _from_text(lines: list[str], tabular: bool, synonyms: bool) -> list[str]:
    if len(lines) > 2 * MAX_WORDS:
        raise ValueError(f"it has {len(lines):,} lines; the limit is {MAX_WORDS:,} words")
    lines = [re.sub(r"[^\S\t]+", " ", line).strip(" ") for line in lines]
    if all(line.endswith(tuple(_DELIMITERS)) for line in lines[: max(len(lines) - 1, 2)]):
        lines = [line.rstrip(_DELIMITERS) for line in lines]
    text = "\n".join(lines)
    for kind, sign in _NOT_READ.items():
        if re.search(sign, text, re.MULTILINE):
            raise ValueError(f"it is {kind}, which maviseg doesn't read; write a class to a line")
    synonyms |= all(re.match(r"n\d{8}\s", line) for line in lines)  # WordNet's synsets
    for form in _MARKED_NAMES if len(lines) > 1 else ():
        if len(names := [m[1] for line in lines if (m := re.fullmatch(form, line))]) == len(lines):
            lines = names
    if table := _as_table(lines, tabular):
        if text.count('"') % 2 and any("\n" in cell for row in table[1] for cell in row):
            raise ValueError("it is a table in which a double quote is never closed")
        entries, several = _from_table(*table), False
        if synonyms or table[0][:2] == ["idx", "ratio"]:  # ADE20K's cells hold synonyms
            cells = [re.split("[,;]", entry) for entry in entries]
            entries = _like(entries, ["|".join(ws) if synonyms else ws[0] for ws in cells])
            several = any(words[1:] for words in cells)
    else:
        entries, several = _from_lines(lines, synonyms)
    if several and not synonyms:
        warnings.warn("lines hold several names; --synonyms makes each one class", stacklevel=2)
    return entries


@contextlib.contextmanager
def class_list_text(given: Path | str) -> Iterator[tuple[str, str]]:
    """With its suffix. What is wrong with a file's is reported against the file."""
    if isinstance(given, str):
        yield given, ""
        return
    text = read_text(given)
    try:
        yield text, given.suffix.lower()
    except ValueError as error:
        raise ValueError(f"{given}: {error}") from error


def lines_and_structure(text: str, suffix: str) -> tuple[list[str], Any]:
    """The lines that count; and what they hold if they are JSON or YAML, or else None."""
    lines = text.translate(INVISIBLE).replace("\u00a0", " ").splitlines()
    lines = [line for line in lines if not _SKIPPED.match(line)]
    return lines, parse_json_or_yaml(textwrap.dedent("\n".join(lines)).strip(), suffix)


def parse_classes(text: str, suffix: str = "", synonyms: bool = False) -> Classes:
    """`suffix` is the file's, in lower case. With `synonyms` a line or an entry is one class."""
    lines, structure = lines_and_structure(text, suffix)
    tabular = suffix in (".csv", ".tsv")
    if structure is None:
        classes: Classes = _from_text(lines, tabular, synonyms)
    elif isinstance(classes := _from_structure(structure), list) and synonyms:
        classes = _like(classes, [re.sub("[,;]", "|", each) for each in classes])
    words = [w for group in classes.values() for w in group] if isinstance(classes, dict) else []
    name_check.require_text([*classes, *words])
    name_check.require_distinct([n if words else n.split("|")[0] for n in classes], text)
    name_check.require_plain(list(classes), text, tabular or structure is not None)
    return classes
