"""What the readers of annotations in text have in common."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path, PurePath, PureWindowsPath
from typing import Any

from maviseg.io import images
from maviseg.masks.mask import Size, some_of

_MOST_JSON_BYTES = 2**30


def read_json(path: Path) -> Any:
    if path.stat().st_size > _MOST_JSON_BYTES:
        raise ValueError("it is past the limit of 1 GiB for annotations")
    try:
        return json.loads(path.read_bytes())
    except (RecursionError, ValueError) as error:
        raise ValueError(f"it is not JSON in UTF-8 or UTF-16: {error}") from error


def path_of(text: str) -> PurePath:
    return PurePath(PureWindowsPath(text).as_posix())  # it may have been written on Windows


def shape_of(width: Any, height: Any, photograph: Size | None) -> tuple[int, int]:
    """Height and width as stated, as 640, 640.0 or "640", or else the photograph's."""
    if not (width and height):
        if photograph is None:
            raise ValueError(
                "it gives no size, and its photograph wasn't found; give their folder as --images"
            )
        return photograph[1], photograph[0]
    if float(width) % 1 or float(height) % 1 or float(width) < 0:
        raise ValueError(f"its size, {width}×{height}, is not in whole pixels")
    images.require_size(int(float(width)), int(float(height)))
    return int(float(height)), int(float(width))


def warn_of_no_pixels(title: object, names: Sequence[str]) -> None:
    if names:
        warnings.warn(
            f"{title} has outlines that cover no pixels, and are left out: {some_of(names)}",
            stacklevel=1,
        )
