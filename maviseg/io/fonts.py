"""A font that has the letters of a class's name."""

import contextlib
import functools
import importlib.util
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from PIL import ImageFont

Font = ImageFont.FreeTypeFont | ImageFont.ImageFont

# Pillow's own font has few letters beyond ASCII.
_USUAL = ["DejaVuSans.ttf", "Arial Unicode.ttf", "Arial.ttf", "arial.ttf"]
_FOLDERS = [
    "/usr/share/fonts",
    "/usr/local/share/fonts",
    "~/.fonts",
    "~/.local/share/fonts",
    "/System/Library/Fonts",
    "/Library/Fonts",
    "$WINDIR/Fonts",
]
_NO_CHARACTER = "\U0010fffe"


@functools.cache
def _system_fonts() -> list[str]:
    folders = (Path(os.path.expandvars(folder)).expanduser() for folder in _FOLDERS)
    found = [path for folder in folders for path in folder.rglob("*.[ot]t[cf]")]
    plain = ("sans", "regular")
    return [
        str(path)
        for path in sorted(found, key=lambda p: ([w not in p.name.lower() for w in plain], p))
    ]


def _candidates() -> Iterator[str]:
    if (found := importlib.util.find_spec("matplotlib")) and found.origin:
        yield str(Path(found.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf")
    yield from _USUAL
    yield from _system_fonts()


def _shape(font: ImageFont.FreeTypeFont, character: str) -> bytes:
    return bytes(font.getmask(character))


@functools.lru_cache(maxsize=1024)
def _file_for(letters: frozenset[str]) -> str | None:
    """The first font in which none of them is drawn as the box for a missing letter."""
    for candidate in _candidates():
        with contextlib.suppress(OSError):
            font = ImageFont.truetype(candidate, 16, layout_engine=ImageFont.Layout.BASIC)
            missing = _shape(font, _NO_CHARACTER)
            if all(_shape(font, letter) != missing for letter in letters):
                return candidate
    return None


@functools.lru_cache(maxsize=64)
def _open(file: str | None, size: int) -> Font:
    return ImageFont.truetype(file, size) if file else ImageFont.load_default(size)


def font_for(text: str, size: int) -> Font:
    letters = frozenset(c for c in text if not c.isascii() and c.isprintable() and not c.isspace())
    file = _file_for(letters) if letters else None
    if letters and not file:
        warnings.warn(
            f"no font on this machine has all the letters of {text!r}, so the legend shows boxes "
            "for some; install one that has, such as Noto Sans",
            stacklevel=1,
        )
    return _open(file or _file_for(frozenset("a")), size)
