"""Putting an export in place, whole or not at all, by the rule for whose file it is."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path, PurePosixPath
from typing import IO

from maviseg.io import files, ownership, provenance
from maviseg.io.ownership import Owner
from maviseg.io.provenance import Purpose


def write_file(
    out: Path, fill: Callable[[IO[bytes], str], None], owner: Owner, purpose: Purpose
) -> None:
    """`fill` gets the file, and the seal to end it with."""
    owner.require(out, purpose)
    files.remove_abandoned(out.parent)
    with files.partial_in(out.parent) as partial:
        with files.writing_to(out), partial.open("wb") as file:
            fill(file, provenance.end_seal(purpose))
        with files.writing_to(out):
            provenance.close_seal(partial)
        owner.put(partial, out, purpose)


class _Manifest:
    """The digests of the files that an export wrote into a folder, and what it was for."""

    def __init__(self, out: Path) -> None:
        self._out, self.path = out, out / provenance.MANIFEST
        content = provenance.intact_json(self.path, provenance.MANIFEST_FORMAT) or {}
        if content.get("version", 1) > provenance.EXPORT_VERSION:
            raise ValueError(f"{out} was written by a later maviseg; upgrade to replace it")
        self.purpose: Purpose | None = content.get("purpose")
        self.digests: dict[str, list[str]] = {
            name: digests
            for name, digests in content.get("files", {}).items()
            if not (Path(name).is_absolute() or ".." in Path(name).parts)
        }

    def purpose_of(self, path: Path) -> Purpose | None:
        known = self.digests.get(path.relative_to(self._out).as_posix())
        return self.purpose if known and path.is_file() and files.digest_of(path) in known else None

    def require(self, names: Iterable[PurePosixPath], owner: Owner, purpose: Purpose) -> None:
        for name in names:
            if objection := owner.objection(self._out / name, purpose, self.purpose_of):
                raise ValueError(objection)

    def write(self, purpose: Purpose, digests: dict[str, list[str]]) -> None:
        fields = {"format": provenance.MANIFEST_FORMAT, "version": provenance.EXPORT_VERSION}
        content = provenance.sealed_json(fields | {"purpose": purpose, "files": digests})
        files.write_atomically(self.path, content)


def _replace_files(
    out: Path, stage: Path, new: dict[str, list[str]], owner: Owner, purpose: Purpose
) -> None:
    manifest = _Manifest(out)
    manifest.require(map(PurePosixPath, new), owner, purpose)
    ours = manifest.digests if manifest.purpose == purpose else {}
    # For the moment it vouches for the old files too. Whenever the process is killed, the next run
    # then knows every one as its own.
    manifest.write(purpose, {name: new.get(name, []) + ours.get(name, []) for name in ours | new})
    for name in new:
        with files.writing_to(out / name):
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).replace(out / name)
    for name in ours.keys() - new.keys():  # of masks that have gone
        if manifest.purpose_of(out / name) and not owner.is_input(out / name):
            (out / name).unlink()
    manifest.write(purpose, new)


def write_folder(
    out: Path,
    names: Sequence[PurePosixPath],
    contents: Iterable[tuple[PurePosixPath, bytes]],
    owner: Owner,
    purpose: Purpose,
) -> None:
    """Nothing in `out` changes until all are made."""
    ownership.require_folder(out)
    _Manifest(out).require(names, owner, purpose)
    files.remove_abandoned(out)
    digests = {}
    try:
        with files.partial_in(out) as stage:
            for name, content in contents:
                with files.writing_to(out / name):
                    (stage / name).parent.mkdir(parents=True, exist_ok=True)
                    (stage / name).write_bytes(content)
                digests[str(name)] = [files.digest_of(content)]
            with ownership.locked(out):
                _replace_files(out, stage, digests, owner, purpose)
    finally:
        with contextlib.suppress(OSError):
            out.rmdir()  # if it was made for nothing
