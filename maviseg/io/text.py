"""Text files as people save them."""

import codecs
from pathlib import Path

from maviseg.io.files import PathLike

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOCUMENTS = {
    b"PK\x03\x04": "an Office document or a ZIP archive",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"%PDF-": "a PDF",
    b"{\\rtf": "rich text",
}
# Marks that editors leave and nobody sees: byte-order mark, zero-width space, end of file.
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def read_text(path: PathLike, most_mib: int = 1) -> str:
    """UTF-8, or UTF-16 or 32. A legacy code page can't be told from the bytes, and is refused."""
    with Path(path).open("rb") as file:
        content = file.read((most_mib << 20) + 1)
    if len(content) > most_mib << 20:
        raise ValueError(f"{path} is past the limit of {most_mib} MiB for a list")
    if kind := next((kind for mark, kind in _DOCUMENTS.items() if content.startswith(mark)), None):
        raise ValueError(f"{path} is {kind}, which maviseg doesn't read; save it as text or CSV")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    # UTF-16 with no mark is full of zeros, or else isn't UTF-8. A stray zero shows neither.
    zeros, is_utf8 = content.count(0), "\ufffd" not in content.decode(errors="replace")
    if encoding == "utf-8" and zeros and (8 * zeros > len(content) or not is_utf8):
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    try:
        return content.decode(encoding).translate(INVISIBLE)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}, is not Unicode text; save it as UTF-8") from error
