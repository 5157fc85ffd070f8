"""Writing files so that nothing is lost, and the versioned safetensors that maviseg stores."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes) -> None:
    """Leaves either the old file or the whole new one, whenever the process is killed."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: PathLike, value: Any) -> None:
    text = json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
    # File names that aren't valid Unicode become JSON escapes.
    write_atomically(path, text.encode("utf-8", "backslashreplace"))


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
