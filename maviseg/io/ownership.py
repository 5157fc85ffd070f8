"""Telling the files that maviseg wrote from everyone else's, which it must not replace."""

import hashlib
import io
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import safetensors
from PIL import Image, PngImagePlugin

LABELS_FORMAT = "maviseg.labels"
_SOFTWARE = "Software"
_LARGEST_JSON = 2**26


def png_bytes(image: Image.Image, kind: str) -> bytes:
    """Marked as ours, with its kind."""
    content, text = io.BytesIO(), PngImagePlugin.PngInfo()
    text.add_text(_SOFTWARE, f"maviseg {kind}")
    image.save(content, "PNG", pnginfo=text)
    return content.getvalue()


def software_of(path: Path) -> str:
    """What a PNG says that it was made by."""
    try:
        with PngImagePlugin.PngImageFile(path) as image:
            return str(image.info.get(_SOFTWARE, ""))
    except (OSError, SyntaxError, ValueError):
        return ""


def our_json(path: Path, kind: str) -> dict[str, Any] | None:
    try:
        content = json.loads(path.read_bytes()) if path.stat().st_size < _LARGEST_JSON else None
    except (OSError, ValueError, RecursionError):
        return None
    return content if isinstance(content, dict) and content.get("format") == kind else None


def our_tensors(path: Path, kind: str) -> dict[str, str] | None:
    """The metadata, if this is one of our safetensors files of that kind."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
    except (OSError, safetensors.SafetensorError):
        return None
    return metadata if metadata.get("format") == f"maviseg.{kind}" else None


def is_our_picture(path: Path) -> bool:
    if path.suffix != ".png":
        return False
    if software_of(path).startswith("maviseg "):
        return True
    # Masks and overlays without the mark are known by the labels file beside them.
    labels = our_json(path.with_name(path.stem.removesuffix(".overlay") + ".json"), LABELS_FORMAT)
    if labels is None or "files" in labels:
        return False
    try:
        with PngImagePlugin.PngImageFile(path) as image:
            if path.stem.endswith(".overlay"):
                return image.width >= labels["width"] and image.height > labels["height"]
            return image.size == (labels["width"], labels["height"]) and image.mode[0] in "PI"
    except (OSError, SyntaxError, KeyError, TypeError):
        return False


def digest_of(content: Path | bytes) -> str:
    digest = hashlib.sha256()
    with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()[:16]


def origin_of(inputs: Iterable[Path]) -> str:
    """Stands for a command's inputs, wherever it was run from, without giving their paths away."""
    return digest_of(ascii(sorted(map(os.path.realpath, inputs))).encode())


def refuse_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    def identity(path: Path) -> tuple[int, int]:
        status = path.stat()
        return status.st_dev, status.st_ino

    protected = {identity(path) for path in inputs if path.exists()}
    for output in outputs:
        if output.exists() and identity(output) in protected:
            raise ValueError(f"{output} is an input and would be overwritten; choose another --out")


def require_replaceable(path: Path, ours: object, overwrite: bool) -> None:
    if os.path.lexists(path) and not ours and not overwrite:
        raise ValueError(
            f"{path} exists, and maviseg did not write it for these inputs; "
            "choose another --out, or pass --overwrite"
        )


def require_replaceable_bank(path: Path, origin: str, overwrite: bool) -> None:
    if path.is_dir():
        raise ValueError(f"--out must be a file name, but {path} is a folder")
    stored = (our_tensors(path, "bank") or {}).get("origin")
    require_replaceable(path, stored == json.dumps(origin), overwrite)
