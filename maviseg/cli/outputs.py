"""The files written for one segmentation, and names for them that never collide."""

import itertools
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from maviseg.io import drawing, files, images
from maviseg.segmenter import Segmentation

LABELS_VERSION = 1
MASK, OVERLAY, LABELS, CAPTURE = ".png", ".overlay.png", ".json", ".safetensors"


def _claims(stem: str) -> set[str]:
    # As a file system that ignores case and the form of accents would compare them.
    return {unicodedata.normalize("NFC", stem + end).casefold() for end in (MASK, OVERLAY)}


def distinct_stems(paths: Sequence[Path]) -> list[str]:
    """Each path's own stem if it is the first with it; otherwise that stem and -2, -3, ..."""
    taken: set[str] = set()
    stems: dict[int, str] = {}
    for numbers in (lambda: [1], lambda: itertools.count(2)):
        for position, path in enumerate(paths):
            for number in () if position in stems else numbers():
                stem = path.stem if number == 1 else f"{path.stem}-{number}"
                if not _claims(stem) & taken:
                    taken |= _claims(stem)
                    stems[position] = stem
                    break
    return [stems[position] for position in range(len(paths))]


def require_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, but {out} is a file")


def write_segmentation(result: Segmentation, out: Path, stem: str, origin: Path) -> None:
    images.write_png(out / f"{stem}{MASK}", result.mask())
    images.write_png(out / f"{stem}{OVERLAY}", result.overlay())
    pixels = np.bincount(result.labels.ravel(), minlength=len(result.classes))
    files.write_json(
        out / f"{stem}{LABELS}",
        {
            "format": "maviseg.labels",
            "version": LABELS_VERSION,
            "input": str(origin),
            "width": result.labels.shape[1],
            "height": result.labels.shape[0],
            "labels": result.classes,
            "pixels": pixels.tolist(),
            "colors": [f"#{colour.tobytes().hex()}" for colour in drawing.palette(result.classes)],
        },
    )
