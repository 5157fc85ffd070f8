"""Whether two paths lead to one file, on disks that don't say so reliably.

Some network and FUSE mounts give every file the inode number 0, and others give one file a new
number under each spelling of its name. Where the disk leaves it open, the contents decide. A true
copy may then be taken for the file itself, which errs on the safe side.
"""

import filecmp
import os
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable
from pathlib import Path


def _keys(path: Path) -> list[Hashable]:
    """Two ways to one file share at least one of these."""
    try:
        status = path.stat()
    except OSError:
        return []
    # Some disks ignore case, or the form of accents.
    spelling = unicodedata.normalize("NFC", os.path.realpath(path)).casefold()
    return [spelling, (status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns)]


def _are_one(first: Path, second: Path) -> bool:
    if os.path.realpath(first) == os.path.realpath(second):
        return True
    try:
        return filecmp.cmp(first, second, shallow=False)
    except OSError:  # an output that can't be told from an input isn't written
        return first.exists()


class FileSet:
    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._paths: dict[Hashable, list[Path]] = defaultdict(list)
        for path in paths:
            for key in _keys(path):
                self._paths[key].append(path.absolute())

    def __contains__(self, path: Path) -> bool:
        alike = (other for key in _keys(path) for other in self._paths.get(key, ()))
        return any(_are_one(other, path) for other in alike)
