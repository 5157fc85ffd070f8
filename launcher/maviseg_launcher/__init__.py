"""The `maviseg` command's entry point.

Importing any of `maviseg` imports torch, which takes seconds. So this lies outside the package, and
prints the help from pages that `make help-pages` has stored.
"""

import gc
import sys
from pathlib import Path

PAGES = Path(__file__).with_name("help")
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def stored_help(arguments: list[str]) -> str | None:
    """For `--help`, alone or after a command's name."""
    if arguments[-1:] != ["--help"] or len(arguments) > 2:
        return None
    name = "-".join(["maviseg", *arguments[:-1]])
    page = next((page for page in PAGES.glob("*.txt") if page.stem == name), None)
    return page.read_text("utf-8") if page else None


def main() -> None:
    if page := stored_help(sys.argv[1:]):
        sys.stdout.write(page)
        return
    # Importing torch and transformers makes a million objects that live to the end. Looking through
    # them for garbage, again and again, would take half a second.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from maviseg import cli

    cli.main()
