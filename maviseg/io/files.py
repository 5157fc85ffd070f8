"""Writing files so that nothing is lost, and the versioned safetensors that maviseg stores."""

import contextlib
import hashlib
import io
import json
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

PathLike = str | os.PathLike[str]
_PARTIAL, _ABANDONED_SECONDS = (".maviseg-", ".partial"), 24 * 3600


@contextlib.contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Makes an OSError name `path`. A full disk's names nothing, and others a temporary file."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error


@contextlib.contextmanager
def partial_in(folder: Path) -> Iterator[Path]:
    """A hidden place for a file or a folder that is to be renamed. Whatever is left there goes."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(_PARTIAL[1], _PARTIAL[0], folder) as hidden:
        yield Path(hidden, "output")


def remove_abandoned(folder: Path) -> None:
    """What `partial_in` was left holding when its process was killed, a day ago or more."""
    for path in folder.glob("*".join(_PARTIAL)):
        with contextlib.suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(path)


def stage(partial: Path, files: Sequence[tuple[Path, bytes]]) -> list[Path]:
    """Each path's content, safe on the disk beside the place that `partial_in` gave."""
    places = [partial.with_name(uuid.uuid4().hex) for _ in files]
    for place, (path, content) in zip(places, files, strict=True):
        with writing_to(path):
            place.write_bytes(content)
    # After all are written, so that the disk can do them together.
    for place, (path, _) in zip(places, files, strict=True):
        with writing_to(path), place.open("r+b") as file:
            os.fsync(file.fileno())
    return places


@contextlib.contextmanager
def staged(path: Path, content: bytes) -> Iterator[Path]:
    with contextlib.ExitStack() as stack:
        with writing_to(path):
            partial = stack.enter_context(partial_in(path.parent))
        yield stage(partial, [(path, content)])[0]


def write_atomically(path: PathLike, content: bytes) -> None:
    """Leaves either the old file or the whole new one, whenever the process is killed."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    with staged(path, content) as partial, writing_to(path):
        partial.replace(path)


def json_bytes(value: Any) -> bytes:
    text = json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    # File names that aren't valid Unicode become JSON escapes.
    return text.encode("utf-8", "backslashreplace")


def write_json(path: PathLike, value: Any) -> None:
    write_atomically(path, json_bytes(value))


def digest_of(content: Path | bytes, but: range = range(0)) -> str:
    """`but` are bytes to pass over."""
    digest = hashlib.sha256()
    with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as file:
        while block := file.read(min(2**20, but.start - file.tell())):
            digest.update(block)
        file.read(len(but))
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()[:16]


def tensor_bytes(kind: str, version: int, tensors: Mapping[str, Tensor], **fields: Any) -> bytes:
    """Each of `fields` is stored as JSON in the file's metadata."""
    metadata = {name: json.dumps(value) for name, value in fields.items()}
    metadata |= {"format": f"maviseg.{kind}", "version": str(version)}
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    return safetensors.torch.save(copies, metadata)


def save_tensors(
    path: PathLike, kind: str, version: int, tensors: Mapping[str, Tensor], **fields: Any
) -> None:
    write_atomically(path, tensor_bytes(kind, version, tensors, **fields))


@contextlib.contextmanager
def open_tensors(
    path: PathLike, kind: str, version: int, *field_names: str
) -> Iterator[tuple[dict[str, Tensor], dict[str, Any]]]:
    """Yields the tensors and fields. Whatever is wrong with them is reported against the file.

    A file with no format mark, as other programs write, is read as version 1 of `kind`.
    """
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            mark = metadata.get("format", "")
            if mark.startswith("maviseg.") and mark != f"maviseg.{kind}":
                raise ValueError(f"it is a {mark.removeprefix('maviseg.')} file")
            if int(metadata.get("version", 1)) > version:
                raise ValueError(f"it has format version {metadata['version']}; upgrade maviseg")
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        yield tensors, {n: json.loads(metadata[n]) for n in field_names if n in metadata}
    except KeyError as error:
        raise ValueError(f"cannot read {path} as {kind} data: it has no {error}") from error
    except (safetensors.SafetensorError, TypeError, ValueError) as error:
        raise ValueError(f"cannot read {path} as {kind} data: {error}") from error
