"""Reading YOLO's labels: a text file for each photograph, with a polygon on each line."""

import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath

import numpy as np

from maviseg.core.objects import Object, Objects
from maviseg.core.specks import opencv
from maviseg.io import folders
from maviseg.io.json_and_yaml import parse_json_or_yaml
from maviseg.io.text import read_text
from maviseg.masks import records
from maviseg.masks.class_list import ClassList
from maviseg.masks.mask import Mask, Size, blaming, is_a_thing, require_named

DESCRIPTION = "data.yaml"
_ROW = re.compile(rb"\s*\d+(\.0*)?([ \t,]+-?\d*\.?\d+(e[-+]?\d+)?){4}")
_MOST_MIB = 64
_UP_TO_THE_DESCRIPTION = 3  # folders, as from DATASET/labels/train


def labels_among(listed: Sequence[Path]) -> list[Path]:
    """The files that start as a row does, and if there are any, the empty ones beside them."""

    def start_of(path: Path) -> bytes:
        with path.open("rb") as file:
            return file.read(400).translate(None, b"\0\xef\xbb\xbf\xff\xfe")

    starts = {path: start_of(path) for path in listed if path.suffix.lower() == ".txt"}
    rows = {path for path, start in starts.items() if _ROW.match(start)}
    beside = {path.parent for path in rows}
    blank = {
        p
        for p, s in starts.items()
        if not s.strip() and (p.parent in beside or (rows and "labels" in p.parts))
    }
    return sorted(rows | blank)


def _described_names(source: Path) -> dict[int, str] | None:
    places = [source.resolve(), *source.resolve().parents][: _UP_TO_THE_DESCRIPTION + 1]
    if not (path := next(filter(Path.is_file, (each / DESCRIPTION for each in places)), None)):
        return None
    with blaming(path):
        names = (parse_json_or_yaml(read_text(path), ".yaml") or {})["names"]
        numbered = names.items() if isinstance(names, dict) else enumerate(names)
        return dict(sorted((int(number), require_named(name)) for number, name in numbered))


def _filled(name: str, numbers: np.ndarray, height: int, width: int) -> Object | None:
    """With its edge, as trainers fill it. An odd number at the end is its score."""
    score = float(numbers[-1]) if len(numbers) % 2 else None
    shares = numbers[: len(numbers) // 2 * 2].reshape(-1, 2)
    if len(shares) < 3:
        raise ValueError("it has a box with no outline, and a box is not a mask")
    if not np.abs(shares - 0.5).max() <= 0.6:
        raise ValueError("a polygon's corners are not fractions of the picture, from 0 to 1")
    corners = np.clip((shares * (width, height)).round(), 0, (width - 1, height - 1)).astype(
        np.int32
    )
    left, top = corners.min(0).tolist()
    canvas = np.zeros(np.ptp(corners, axis=0)[::-1] + 1, np.uint8)
    opencv().fillPoly(canvas, [corners], 1, offset=(-left, -top))
    return Object(name, left, top, canvas.view(bool), score).trimmed()


def _objects(path: Path, names: Mapping[int, str], size: Size | None) -> Objects:
    shape, found = records.shape_of(None, None, size), []
    for number, line in enumerate(read_text(path, _MOST_MIB).splitlines(), 1):
        if not line.strip():
            continue
        try:
            label, *rest = map(float, line.split())
        except ValueError:
            raise ValueError(
                f"line {number} is not a class and corners, with spaces between"
            ) from None
        if label not in names:
            lacking = (
                "the class list lacks" if names else f"no {DESCRIPTION} or --concepts-file names"
            )
            raise ValueError(f"line {number} has the class {label:g}, which {lacking}")
        found.append(_filled(names[int(label)], np.array(rest), *shape))
    return Objects(shape, list(filter(None, found)))


def masks_in(source: Path, labels: Sequence[Path], class_list: ClassList) -> Iterator[Mask]:
    suffixes, top = folders.picture_suffixes(), source if source.is_dir() else source.parent
    listed = {number: name for name, number in class_list.ids.items()}
    names = _described_names(top) or listed or dict(enumerate(filter(is_a_thing, class_list.names)))

    @functools.cache
    def pictures_in(folder: Path) -> dict[str, Path]:
        found = sorted(folder.iterdir()) if folder.is_dir() else []
        return {path.stem: path for path in found if path.suffix.lower() in suffixes}

    def place_of(path: Path) -> tuple[Path | None, PurePath]:
        """Its photograph lies under `images` as it does under `labels`, or beside it."""
        own = path.parent.resolve()
        mirrored = [
            (each.with_name("images"), each)
            for each in (own, *own.parents)
            if each.name == "labels"
        ]
        for folder, start in (*mirrored, (top.resolve(), top.resolve())):
            inner = own.relative_to(start) if own.is_relative_to(start) else PurePath()
            if photograph := pictures_in(folder / inner).get(path.stem):
                return folder, photograph.relative_to(folder)
        return None, path.relative_to(top)

    for path in labels:
        (folder, name), decode = place_of(path), functools.partial(_objects, path, names)
        yield Mask(
            str(path), decode, name, bool(folder), folder, (path,), tuple(names.values()), True
        )
