"""YOLO's segmentation format: data.yaml, and a line of text for each polygon."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import yaml

from maviseg.core.objects import Objects
from maviseg.exporting import copies
from maviseg.exporting.outlines import single_outline
from maviseg.exporting.source import Entry, Source, require_distinct_stems
from maviseg.exporting.split import split
from maviseg.io.ownership import Owner
from maviseg.masks.mask import some_of
from maviseg.masks.yolo import DESCRIPTION

# Some readers round a corner to a pixel, and others cut its fraction off. Both then get its own.
_INTO_THE_PIXEL = 0.25
# A trainer turns the last `images` of a path into `labels`, and reads its lists by the line.
_MISREAD = re.compile(r"(?<![^/])images(?=/)|[\n\r\v\f\x1c-\x1e\x85\u2028\u2029\ud800-\udfff]")


def _safe(name: PurePosixPath) -> PurePosixPath:
    return PurePosixPath(
        _MISREAD.sub(lambda found: "images_" if found[0] == "images" else "_", str(name))
    )


def _labels_path(name: PurePosixPath) -> PurePosixPath:
    return "labels" / name.with_suffix(".txt")


def _pictures(
    source: Source, out: Path, copying: bool
) -> tuple[dict[Entry, PurePosixPath], set[Entry]]:
    """Each one's name in images/; and those that are to be had, and aren't there already."""
    names, copied, lost = {}, set(), []
    for entry in source.entries:
        names[entry] = name = _safe(entry.name)
        if copying and entry.photograph and entry.photograph.is_file():
            names[entry] = name = copies.name_of_copy(name)
            if not Owner.of([entry.photograph], False).is_input(out / "images" / name):
                copied.add(entry)
        elif copying and not (out / "images" / name).exists():
            lost.append(entry.name)
    if lost:
        warnings.warn(
            f"these photographs were not found, so images/ lacks them: {some_of(lost)}. Say where "
            "they are with --images",
            stacklevel=1,
        )
    return names, copied


def _lines(source: Source, objects: Objects) -> Iterator[str]:
    for thing in objects.found:
        corners = (single_outline(thing) + _INTO_THE_PIXEL) / objects.shape[::-1]
        numbers = map("{:.6f}".format, corners.ravel().tolist())
        yield " ".join([str(source.labels[thing.name]), *numbers]) + "\n"


def _quoted(name: str) -> str:
    """A line of YAML, which would take a bare `no` for false."""
    return yaml.safe_dump(name, default_style='"', allow_unicode=True, width=2**20)


def contents(
    source: Source, out: Path, with_images: bool, val_share: float
) -> tuple[list[PurePosixPath], Iterator[tuple[PurePosixPath, bytes]]]:
    """The files' names; and, one at a time, each with its content."""
    require_distinct_stems(source.entries, "YOLO's format", _safe)
    names, copied = _pictures(source, out, with_images)
    sides = split(list(names.values()), val_share)
    texts = {
        PurePosixPath(f"{side}.txt"): "".join(f"./images/{name}\n" for name in own)
        for side, own in sides.items()
    }
    # With no `path`, the folder can be moved.
    classes = (f"  {label}: {_quoted(name)}" for label, name in enumerate(source.classes))
    texts[PurePosixPath(DESCRIPTION)] = "".join(
        [*(f"{side}: {side}.txt\n" for side in sides), "names:\n", *classes]
    )

    def made() -> Iterator[tuple[PurePosixPath, bytes]]:
        for entry, objects in source.objects(crowds=False):
            yield _labels_path(names[entry]), "".join(_lines(source, objects)).encode()
            if entry.photograph and entry in copied:
                with source.problems.of(entry.mask.title):
                    copy = copies.copy_of(entry.photograph, names[entry])
                if not source.problems.found:
                    yield "images" / names[entry], copy
        yield from ((name, text.encode()) for name, text in texts.items())

    pictures = ("images" / names[entry] for entry in copied)
    return [*texts, *map(_labels_path, names.values()), *pictures], made()
