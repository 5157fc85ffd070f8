"""Keeping to the folders that were given, wherever a link in them may lead."""

import os
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from maviseg.io.ownership import Owner


class Fence:
    """Round a folder, or one file. It also keeps out pipes and devices, whose reading may hang."""

    def __init__(self, top: Path) -> None:
        self._top, self.left_out = Path(os.path.realpath(top)), list[Path]()

    def holds(self, path: Path) -> bool:
        """One that doesn't exist yet may be made there."""
        real = Path(os.path.realpath(path))
        usual = real.is_file() or real.is_dir() or not os.path.lexists(path)
        return usual and real.is_relative_to(self._top)

    def allows(self, entry: Path) -> bool:
        """Quicker, for an entry of a folder that it holds."""
        try:
            mode = entry.lstat().st_mode
        except OSError:
            return False
        if not (allowed := stat.S_ISREG(mode) or stat.S_ISDIR(mode) or self.holds(entry)):
            self.left_out.append(entry)
        return allowed

    def require(self, *paths: Path) -> None:
        for path in paths:
            if not self.holds(path):
                raise ValueError(f"{path} is no plain file in {self._top}, so the app leaves it be")


@dataclass(frozen=True)
class FencedOwner(Owner):
    """It doesn't look through a link to see whose file that is."""

    def objection(self, path: Path, *arguments: Any, **options: Any) -> str | None:
        if os.path.lexists(path) and (path.is_symlink() or not path.is_file()):
            return f"{path} is no plain file"
        objection = super().objection(path, *arguments, **options)
        return objection and objection.replace("another --out", "another --masks")
