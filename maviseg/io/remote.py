"""Reading photographs' bytes, from a disk or from S3. It imports no torch, so that Ray's readers
are small.

A path can't hold two slashes in a row, so that of s3://bucket/key is s3:/bucket/key.
"""

import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from maviseg.common import extras

_SCHEME = re.compile(r"[a-z][a-z0-9+]+:")  # longer than a drive's letter
_MOST_BYTES = 2**31 - 1


def is_remote(path: Path) -> bool:
    """A folder's own name may end in a colon too."""
    named = len(path.parts) > 1 and _SCHEME.fullmatch(path.parts[0])
    return bool(named) and not Path(path.parts[0]).exists()


def require_local(what: str, *paths: Path | None) -> None:
    for path in filter(None, paths):
        if is_remote(path):
            raise ValueError(f"{what} must be on this machine, not at {path.parts[0]}//")


def name_of(path: Path) -> str:
    """As it was typed."""
    return path.as_posix().replace(":/", "://", 1) if is_remote(path) else str(path)


def real(path: Path) -> str:
    """The same from any directory, and by any link."""
    return name_of(path) if is_remote(path) else os.path.realpath(path)


@functools.cache
def _bucket(scheme: str, bucket: str) -> Any:
    if scheme != "s3:":
        raise ValueError(f"photographs can be read from a disk or from s3://, not {scheme}//")
    if not re.fullmatch(r"[\w.-]+", bucket):
        raise ValueError("give s3://BUCKET/FOLDER, with any key and endpoint in AWS's variables")
    extras.require("ray", "pyarrow")
    from pyarrow import fs

    return fs.FileSystem.from_uri(f"s3://{bucket}")[0]


def _opened(path: Path) -> tuple[Any, str]:
    return _bucket(*path.parts[:2]), "/".join(path.parts[1:])


def listing(top: Path) -> Iterator[tuple[str, str]]:
    """Each object at or below it: its address, and a text that changes when it is replaced."""
    store, key = _opened(top)
    from pyarrow import fs

    found = [store.get_file_info(key)]
    if found[0].type == fs.FileType.NotFound:
        raise FileNotFoundError(f"{name_of(top)}: no such bucket, folder or file")
    if found[0].type == fs.FileType.Directory:
        found = store.get_file_info(fs.FileSelector(key, recursive=True))
    return ((f"s3://{each.path}", f"{each.size} {each.mtime_ns}") for each in found if each.is_file)


def read(path: Path) -> bytes | str:
    """Its content, or why there is none."""
    try:
        if is_remote(path):
            store, key = _opened(path)
            file = store.open_input_file(key)
        else:
            file = path.open("rb")
        with file:
            file.seek(0, os.SEEK_END)
            if file.tell() > _MOST_BYTES:
                return "it is past the limit of 2 GiB"
            file.seek(0)
            return file.read()
    except OSError as error:
        return error.strerror or str(error)


class Content(NamedTuple):
    """A file that was read, perhaps on another machine."""

    name: str
    data: bytes | str  # or why there is none
