"""CVAT's "Segmentation mask 1.1": a zip of colour masks, and a table of their colours."""

import functools
import io
import itertools
import warnings
import zipfile
from typing import IO

import numpy as np
from PIL import Image

from maviseg.exporting.source import Source, require_distinct_stems
from maviseg.masks.mask import some_of

_MOST_OBJECTS = 255  # in one picture


@functools.cache
def _colours(count: int) -> np.ndarray:
    """PASCAL VOC's, by which CVAT knows objects. They start with black, and never repeat."""
    numbers, colours = np.arange(count), np.zeros((count, 3), np.uint8)
    for bit, channel in itertools.product(range(8), range(3)):
        colours[:, channel] |= ((numbers >> (3 * bit + channel) & 1) << (7 - bit)).astype(np.uint8)
    return colours


def _png(numbers: np.ndarray) -> bytes:
    colours = _colours(max(int(numbers.max()), _MOST_OBJECTS) + 1)
    Image.fromarray(colours[numbers]).save(file := io.BytesIO(), "PNG", compress_level=3)
    return file.getvalue()


def _require_a_line(what: str, name: str, forbidden: str = "") -> None:
    """The format's lists have no quoting."""
    reasons = {
        "begins with #, as a comment does": name.startswith("#"),
        "begins or ends with a space": name != name.strip(),
        "holds a line break": len(name.splitlines()) > 1,
        "is not Unicode text": any("\ud800" <= letter <= "\udfff" for letter in name),
        **{f"holds {letter!r}": letter in name for letter in forbidden},
    }
    if reason := next(filter(reasons.get, reasons), None):
        raise ValueError(
            f"CVAT's format can't hold the {what} {name!r}, which {reason}. Rename it, or export "
            "to COCO, which CVAT also reads"
        )


def write(source: Source, file: IO[bytes], seal: str) -> None:
    require_distinct_stems(source.entries, "CVAT's format")
    stems = [str(entry.name.with_suffix("")) for entry in source.entries]
    for stem in stems:
        _require_a_line("photograph", stem, "\\")
    for name in source.classes:
        _require_a_line("class", name, ":")
    crowded, overlapping = [], []
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for entry, objects in source.objects():
            things, numbers = objects.bottom_up(), np.zeros(objects.shape, np.int32)
            for number, thing in enumerate(things, 1):
                numbers[thing.window][thing.inside] = number
            if np.count_nonzero(numbers) < sum(thing.area for thing in things):
                overlapping.append(entry.name)
            labels = np.array([0, *(source.labels[thing.name] + 1 for thing in things)], np.int32)
            stem = str(entry.name.with_suffix(""))
            archive.writestr(f"SegmentationClass/{stem}.png", _png(labels[numbers]))
            if len(things) <= _MOST_OBJECTS:
                archive.writestr(f"SegmentationObject/{stem}.png", _png(numbers))
            else:
                crowded.append(entry.name)
        names = "background", *source.classes
        table = zip(names, _colours(len(names)).tolist(), strict=True)
        lines = [f"{name}:{red},{green},{blue}::\n" for name, (red, green, blue) in table]
        archive.writestr("labelmap.txt", "".join(["# label:color_rgb:parts:actions\n", *lines]))
        archive.writestr("ImageSets/Segmentation/default.txt", "".join(f"{s}\n" for s in stems))
        archive.comment = f"{{{seal}}}".encode()
    if crowded:
        warnings.warn(
            f"CVAT's format holds {_MOST_OBJECTS} objects in a picture, so these have one for each "
            f"class: {some_of(crowded)}. Export to COCO, which CVAT also reads",
            stacklevel=1,
        )
    if overlapping:
        warnings.warn(
            "CVAT's format has one object at a pixel, so those that lie under others lose that "
            f"part in {some_of(overlapping)}. Export to COCO, which CVAT also reads",
            stacklevel=1,
        )
