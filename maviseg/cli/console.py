"""Terminal output. Users' text is printed as text: no markup, and no control characters."""

import contextlib
import functools
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TextIO

from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

_MOST_WORDS_SHOWN = 40


def _printable(text: str, stream: TextIO) -> str:
    visible = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    return visible.encode(encoding, "backslashreplace").decode(encoding)


def say(text: str) -> None:
    print(_printable(text, sys.stdout), flush=True)


def complain(text: str) -> None:
    print(_printable(text, sys.stderr), file=sys.stderr, flush=True)


def report(error: object) -> None:
    complain(f"error: {error}")


def _brief(words: Sequence[str]) -> str:
    shown = words if len(words) <= _MOST_WORDS_SHOWN else words[:5]
    return ", ".join(shown) + (f" and {len(words) - len(shown)} more" * (shown is not words))


def say_classes(classes: Mapping[str, Sequence[str]]) -> None:
    """What was understood, with each class's label in the masks."""
    described = (
        f"{label} {name}" + (f" ({_brief(words)})" if tuple(words) != (name,) else "")
        for label, (name, words) in enumerate(classes.items())
    )
    say(f"Classes: {'; '.join(described)}")


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    layout = Table(*headings, box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        layout.add_row(*(Text(_printable(str(cell), sys.stdout)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 160).print(layout)


@contextlib.contextmanager
def counting(title: str, total: int) -> Iterator[Callable[[int], None]]:
    columns = *progress.Progress.get_default_columns(), progress.MofNCompleteColumn()
    with progress.Progress(*columns, console=Console(stderr=True), disable=not total) as bar:
        yield functools.partial(bar.advance, bar.add_task(title, total=total))
