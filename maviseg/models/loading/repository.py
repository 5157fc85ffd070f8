"""A model's files, in a folder."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from maviseg.models.loading.errors import ModelError


class Repository:
    commit: str | None = None  # of one from the hub

    def __init__(self, name: str, folder: Path) -> None:
        self.name, self.folder = name, folder.absolute()  # a part may be loaded much later

    def has(self, name: str) -> bool:
        if ".." in Path(name).parts or Path(name).is_absolute():
            raise ModelError(f"{self.name} refers to {name}, which lies outside it")
        return (self.folder / name).is_file()

    def is_at_hand(self, name: str) -> bool:
        """Whether it needs no download."""
        return (self.folder / name).is_file()

    def unknown(self, name: str) -> bool:
        """Whether the hub may have this file, but could not be asked."""
        return False

    def lacks(self, what: str) -> ModelError:
        return ModelError(f"{self.name} has {what}")

    def fetch(self, names: Iterable[str]) -> None:
        """Afterwards they are all in `folder`."""
        if missing := [name for name in names if not self.has(name)]:
            raise self.lacks(f"no {missing[0]}")

    def read_json(self, name: str) -> dict[str, Any]:
        self.fetch([name])
        try:
            content = json.loads((self.folder / name).read_text("utf-8-sig"))
        except ValueError as error:
            raise ModelError(f"{self.name} has a damaged {name}: {error}") from error
        if not isinstance(content, dict):
            raise ModelError(f"{self.name} has a damaged {name}: it holds no JSON object")
        return content
