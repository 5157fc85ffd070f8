"""The report's Markdown, which is on disk after every finding."""

import contextlib
import json
import re
import time
from collections import defaultdict
from pathlib import Path

from bench.tables import markdown

_TITLE = "# maviseg on a GPU"
_REHEARSAL = (
    "**This is a rehearsal, at {} sizes, on an emulated GPU.** Its times and memory would mean "
    "nothing, and are left out."
)
_MEASUREMENT = re.compile(r"-?[\d.]+(?=( ms| µs| MB| GB|×)(?!\d))")


class _Section:
    def __init__(self):
        self.tables, self.notes, self.state = defaultdict(list), [], "Not reached."

    def lines(self, title):
        yield from (f"## {title}", "")
        for name, rows in self.tables.items():
            yield from (name, "", *markdown(rows), "")
        for note in [*self.notes, self.state]:
            yield from (note, "")


class Document:
    def __init__(self, path, titles, rehearsal=None):
        self._path, self._rehearsal = Path(path), rehearsal
        self._sections = {title: _Section() for title in titles}
        self.failures, self.is_hopeless = 0, False
        self._save()

    @staticmethod
    def is_one(path):
        return path.is_file() and path.read_bytes().startswith(_TITLE.encode())

    @contextlib.contextmanager
    def section(self, title):
        self._current, start = self._sections[title], time.monotonic()
        self._current.state = "The run was stopped during this step."
        self._save()
        yield
        self._current.state = f"This step took {time.monotonic() - start:.0f} s."
        self._save()
        print("\n".join(self._current.lines(title)), flush=True)

    def add_json(self, text):
        self.add(*json.loads(text))

    def add(self, kind, text, details=None):
        if kind == "row":
            cells = {name: str(cell) for name, cell in details.items()}
            if self._rehearsal:
                cells = {
                    name: cell if "paper" in name else _MEASUREMENT.sub("…", cell)
                    for name, cell in cells.items()
                }
            self._current.tables[text].append(cells)
        else:
            self.failures += kind in ("failure", "hopeless")
            self.is_hopeless |= kind == "hopeless"
            opening = {"note": "", "left out": "**Left out.** "}.get(kind, "**Failed.** ")
            quoted = "".join(f"\n    {line}" for line in (details or "").strip().splitlines())
            note = f"{opening}{text.rstrip('.')}.{quoted and chr(10)}{quoted}"
            self._current.notes += [note] * (note not in self._current.notes)
        self._save()

    def _save(self):
        lines = [_TITLE, ""] + [_REHEARSAL.format(self._rehearsal), ""] * bool(self._rehearsal)
        lines += [line for title, each in self._sections.items() for line in each.lines(title)]
        (unfinished := self._path.with_name(f".{self._path.name}.unfinished")).write_text(
            "\n".join(lines), "utf-8"
        )
        unfinished.replace(self._path)
