"""The one rule for whose file it is.

A command may replace a file only if maviseg wrote it for the same purpose and it is unchanged, or
under --overwrite. It never replaces an input. The rule is applied before the work, to refuse early,
and again under the folder's lock at the moment of writing.
"""

import contextlib
import json
import os
import sys
import threading
import unicodedata
import warnings
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import filelock
from PIL import Image

from maviseg.common import sources
from maviseg.io import files, older_releases, provenance, remote
from maviseg.io.provenance import Purpose

_SILENT_SECONDS = 1.0


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Locks the folder itself, which leaves nothing behind, or else a hidden file in it."""
    waiting = f"waiting for another process, which holds the lock on {folder}"
    notice = threading.Timer(_SILENT_SECONDS, warnings.warn, [waiting])
    with contextlib.ExitStack() as stack:
        try:
            descriptor = os.open(folder, os.O_RDONLY)  # fails on Windows
            stack.callback(os.close, descriptor)
            if sys.platform != "win32":
                import fcntl

                try:  # starting a thread would take longer than the writing
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    notice.start()
                    fcntl.flock(descriptor, fcntl.LOCK_EX)
        except OSError:
            if not notice.ident:
                notice.start()
            stack.enter_context(filelock.FileLock(folder / ".maviseg.lock"))
        finally:
            notice.cancel()
        yield


def require_folder(out: Path) -> None:
    remote.require_local("--out", out)
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, but {out} is a file")


def _identities(path: Path, among: Container[object] | None = None) -> set[object]:
    """Two ways to one file share one of these. `samefile` fails on disks with no inode numbers.

    The real path is slow to find, so a file whose size or inode isn't `among` others' gets none.
    """
    try:
        status = path.stat()
    except OSError:
        return set()
    marks = ("size", status.st_size, status.st_mtime_ns), ("inode", status.st_ino)
    if among is not None and not any(mark in among for mark in marks):
        return set()
    real = os.path.realpath(path)
    # Some disks ignore case, or the form of accents. Elsewhere such names are of other files.
    alike = unicodedata.normalize("NFC", real).casefold(), status.st_size, status.st_mtime_ns
    inode = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
    return {real, alike, *[inode] * (status.st_ino > 1), *marks * (among is None)}


@dataclass(frozen=True)
class Owner:
    """One command's rights over the files that it finds in its way."""

    inputs: frozenset[object] = frozenset()
    overwrite: bool = False
    owns_unsealed: bool = False  # an earlier release's files, which don't name their inputs

    @classmethod
    def of(cls, inputs: Iterable[Path | None], overwrite: bool) -> "Owner":
        return cls(frozenset().union(*map(_identities, filter(None, inputs))), overwrite)

    def is_input(self, path: Path) -> bool:
        return not self.inputs.isdisjoint(_identities(path, self.inputs))

    def objection(
        self,
        path: Path,
        purpose: Purpose,
        purpose_of: Callable[[Path], Purpose | None] = provenance.purpose_of,
    ) -> str | None:
        """Why `path` may not be written for `purpose`. Only what both state is compared."""
        if not os.path.lexists(path):
            return None
        if self.is_input(path):
            return f"{path} is an input and would be overwritten; choose another --out"
        if path.is_dir():
            return f"{path} is a folder, where a file is to go; choose another --out"
        if self.overwrite:
            return None
        if (found := purpose_of(path)) is None or found["kind"] != purpose["kind"]:
            reason = "is not this command's, or has been changed since it was written"
        else:
            if self.owns_unsealed:
                found = older_releases.without_unstated_inputs(found)
            wanted = json.loads(json.dumps(purpose))
            if not (changes := "; ".join(sources.changes(found, wanted, found.keys() ^ wanted))):
                return None
            reason = f"was written for other inputs or settings ({changes})"
        return f"{path} exists, and {reason}; choose another --out, or pass --overwrite"

    def require(self, path: Path, purpose: Purpose) -> None:
        if objection := self.objection(path, purpose):
            raise ValueError(objection)

    def write(self, path: Path, content: bytes, purpose: Purpose) -> None:
        with files.staged(path, content) as partial:
            self.put(partial, path, purpose)

    def put(self, partial: Path, path: Path, purpose: Purpose) -> None:
        with files.writing_to(path), locked(path.parent):
            self.require(path, purpose)
            partial.replace(path)

    def write_picture(self, path: Path, picture: Image.Image, purpose: Purpose) -> str:
        """Sealed. Returns the file's digest."""
        self.write(
            path, content := provenance.png_bytes(picture, purpose["kind"], purpose), purpose
        )
        return files.digest_of(content)

    def discard(self, path: Path, purpose: Purpose) -> None:
        """Removes an outdated file if it could be replaced, and says itself what it was for."""
        if os.path.lexists(path):
            with locked(path.parent):
                found = provenance.purpose_of(path) or {}
                ours = found.get("kind") == purpose["kind"] and found.get("inputs")
                if ours and not self.objection(path, purpose):
                    path.unlink()
