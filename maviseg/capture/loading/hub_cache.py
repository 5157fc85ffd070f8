"""One model's folder in the Hugging Face cache, which other programs share."""

import contextlib
import hashlib
import os
import shutil
from pathlib import Path

from maviseg.io import files


def _has_etag(path: Path, etag: str) -> bool:
    """The hub names a large file by its SHA-256, and a small one as git does."""
    header = b"blob %d\0" % path.stat().st_size
    digest = hashlib.sha256() if len(etag) == 64 else hashlib.sha1(header, usedforsecurity=False)
    with path.open("rb") as file:
        while piece := file.read(2**24):
            digest.update(piece)
    return digest.hexdigest() == etag


class HubCache:
    def __init__(self, model: str) -> None:
        from huggingface_hub import constants

        self._folder = Path(constants.HF_HUB_CACHE, "--".join(["models", *model.split("/")]))

    def snapshot(self, commit: str) -> Path:
        return self._folder / "snapshots" / commit

    def commits(self) -> list[str]:
        """The latest to be downloaded first."""
        snapshots = self._folder.glob("snapshots/*")
        return [path.name for path in sorted(snapshots, key=os.path.getmtime, reverse=True)]

    def refs(self) -> dict[str, str]:
        """The commit that each branch or tag last stood for."""
        root = self._folder / "refs"
        return {
            path.relative_to(root).as_posix(): path.read_text("ascii", "replace").strip()
            for path in root.rglob("*")
            if path.is_file()
        }

    def set_ref(self, revision: str, commit: str) -> None:
        if revision != commit and self.refs().get(revision) != commit:
            with contextlib.suppress(OSError):  # a shared cache may be read-only
                files.write_atomically(self._folder / "refs" / revision, commit.encode())

    def known_absent(self, commit: str, name: str) -> bool:
        return (self._folder / ".no_exist" / commit / name).is_file()

    def copies(self, name: str) -> list[Path]:
        """Of this file, in any commit."""
        return [path for c in self.commits() if (path := self.snapshot(c) / name).is_file()]

    def reuse(self, copy: Path, etag: str, commit: str, name: str) -> bool:
        """Gives a commit another's file, if that is the one with this ETag."""
        if not _has_etag(copy, etag):
            return False
        target = self.snapshot(commit) / name
        with files.partial_beside(target) as partial:
            try:
                partial.hardlink_to(copy)
            except OSError:
                with files.writing_to(target):
                    shutil.copyfile(copy, partial)
            partial.replace(target)
        return True
