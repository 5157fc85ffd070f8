"""YOLO's segmentation format: data.yaml, and a line of text for each polygon."""

import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import yaml

from maviseg.exporting.outlines import outline_of
from maviseg.exporting.source import Entry, Source, require_distinct_stems
from maviseg.io.same_file import FileSet
from maviseg.masks.mask import some_of

DESCRIPTION = PurePosixPath("data.yaml")
# Some readers round a corner to a pixel, and others cut its fraction off. Both then get its own.
_INTO_THE_PIXEL = 0.25


def _labels_path(entry: Entry) -> PurePosixPath:
    return "labels" / entry.name.with_suffix(".txt")


def _copies(source: Source, out: Path) -> dict[PurePosixPath, Path]:
    """The photographs that are to be had, and aren't in images/ already."""
    copies, lost = {}, []
    for entry in source.entries:
        there = out / "images" / entry.name
        if not (entry.photograph and entry.photograph.is_file()):
            lost += [entry.name] * (not there.exists())
        elif there not in FileSet([entry.photograph]):
            copies["images" / entry.name] = entry.photograph
    if lost:
        warnings.warn(
            f"these photographs were not found, so images/ lacks them: {some_of(lost)}. Say where "
            "they are with --images",
            stacklevel=1,
        )
    return copies


def _lines(source: Source, labels: np.ndarray) -> Iterator[str]:
    for piece in source.pieces(labels):
        corners = (outline_of(piece) + _INTO_THE_PIXEL) / labels.shape[::-1]
        yield " ".join([str(piece.label), *map("{:.6f}".format, corners.ravel().tolist())]) + "\n"


def _quoted(name: str) -> str:
    """A line of YAML, which would take a bare `no` for false."""
    return yaml.safe_dump(name, default_style='"', allow_unicode=True, width=2**20)


def contents(
    source: Source, out: Path, with_images: bool
) -> tuple[list[PurePosixPath], Iterator[tuple[PurePosixPath, bytes | Path]]]:
    """The files' names; and, one at a time, each with its content or the file to copy."""
    require_distinct_stems(source.entries, "YOLO's format")
    copies = _copies(source, out) if with_images else {}

    def made() -> Iterator[tuple[PurePosixPath, bytes | Path]]:
        for entry, labels in source:
            yield _labels_path(entry), "".join(_lines(source, labels)).encode()
            if (copy := "images" / entry.name) in copies:
                yield copy, copies[copy]
        # With no `path`, the folder can be moved.
        names = (f"  {label}: {_quoted(name)}" for label, name in enumerate(source.classes))
        yield DESCRIPTION, "".join(["train: images\nval: images\nnames:\n", *names]).encode()

    return [DESCRIPTION, *map(_labels_path, source.entries), *copies], made()
