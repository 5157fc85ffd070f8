"""The line of JSON that is kept for each image scored."""

import json
import os
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

from maviseg.io import files

Record = dict[str, Any]


def read_all(folder: Path) -> dict[str, list[Record]]:
    """Each image's records. It has several if its files have changed between attempts."""
    records = defaultdict(list)
    for path in sorted(folder.glob("*.jsonl")):
        # What follows the last line end was being written when a process was killed.
        for line in path.read_bytes().split(b"\n")[:-1]:
            try:
                record = json.loads(line)
                records[record["image"]].append(record)
            except (KeyError, TypeError, ValueError):
                warnings.warn(f"{path} has a damaged line; its image is scored again", stacklevel=2)
    return records


def append(path: Path, record: Record) -> None:
    with files.writing_to(path), path.open("a", encoding="ascii") as file:
        file.write(json.dumps(record, separators=(",", ":")) + "\n")
        file.flush()
        os.fsync(file.fileno())
