"""Text files as people save them."""

import json
from pathlib import Path

# Marks that editors leave and nobody sees: byte-order mark, zero-width space, end of file.
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def read_text(path: Path, most_mib: int = 1) -> str:
    """UTF-8, or UTF-16 or 32. A legacy code page can't be told from the bytes, and is refused."""
    with path.open("rb") as file:
        content = file.read((most_mib << 20) + 1)
    if len(content) > most_mib << 20:
        raise ValueError(f"{path} is past the limit of {most_mib} MiB for a list")
    try:
        return content.decode(json.detect_encoding(content)).translate(INVISIBLE)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(
            f"{path}, line {line}, is not Unicode text; save it as plain UTF-8"
        ) from error
