"""Reading labelme's JSON. Shapes with one label and one `group_id` are one object."""

import base64
import io
import math
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from maviseg.core.objects import Object, Objects, joined
from maviseg.masks import records
from maviseg.masks.mask import Mask, Size, class_key, is_a_thing, require_named, some_of

Record = Mapping[str, Any]

_POLYGONS = ("polygon", "oriented_rectangle", "rotation")
_LINES = ("point", "points", "line", "linestrip")


def _drawn(shape: Record, height: int, width: int) -> Object | None:
    """As labelme draws it, but on a canvas no larger than it needs."""
    kind, points = shape.get("shape_type") or "polygon", np.array(shape["points"], np.float64)
    if kind not in (*_POLYGONS, "rectangle", "circle", "mask"):
        raise ValueError(f"a shape of the type {kind!r} isn't read; draw it as a polygon")
    if (
        points.ndim != 2
        or points.shape[1] != 2
        or not np.abs(points).max() <= 4 * max(height, width)
    ):
        raise ValueError(f"a shape's points are not (x, y) near a picture of {width}×{height}")
    radius = math.dist(*points[:2]) if kind == "circle" else 0
    low, high = points.min(0), points.max(0)
    left, top = np.maximum(low - radius, 0).astype(int).tolist()
    right, bottom = np.minimum(high + radius + 2, (width, height)).astype(int).tolist()
    if right <= left or bottom <= top or (kind in _POLYGONS and len(points) < 3):
        return None
    canvas = Image.new("1", (right - left, bottom - top))
    draw, corners = ImageDraw.Draw(canvas), (points - (left, top)).tolist()
    box = (np.concatenate([low, high]) - (left, top, left, top)).tolist()
    if kind in _POLYGONS:
        draw.polygon(list(map(tuple, corners)), 1, 1)
    elif kind == "rectangle":
        draw.rectangle(box, 1, 1)
    elif kind == "circle":
        draw.circle(corners[0], radius, 1, 1)
    else:
        with Image.open(io.BytesIO(base64.b64decode(shape["mask"]))) as picture:
            inside = Image.fromarray(np.asarray(picture.convert("L")) > 0)
        canvas.paste(1, (int(box[0]), int(box[1])), inside)
    pixels = np.asarray(canvas.convert("L")) > 0
    return Object(require_named(shape["label"]), left, top, pixels).trimmed()


def _erase(part: Object, eraser: Object) -> None:
    left, top = map(max, part.box[:2], eraser.box[:2])
    right, bottom = map(min, part.box[2:], eraser.box[2:])
    if left < right and top < bottom:
        own, other = (
            each.inside[top - each.top : bottom - each.top, left - each.left : right - each.left]
            for each in (part, eraser)
        )
        own &= ~other


def _objects(path: Path, size: Size | None) -> Objects:
    content = records.read_json(path)
    shape = records.shape_of(content.get("imageWidth"), content.get("imageHeight"), size)
    groups, lines, empty = dict[object, list[Object]](), [], []
    for number, drawn in enumerate(content["shapes"]):
        if drawn.get("shape_type") in _LINES:
            lines.append(drawn["label"])
        elif (part := _drawn(drawn, *shape)) is None:
            empty.append(drawn["label"])
        else:
            if not is_a_thing(part.name):  # drawn over a thing, it is a hole in that
                for earlier in (each for parts in groups.values() for each in parts):
                    _erase(earlier, part)
            group = drawn.get("group_id")
            key = number if group is None else (class_key(part.name), str(group))
            score = None if drawn.get("score") is None else float(drawn["score"])
            groups[key] = [*groups.pop(key, []), replace(part, score=score)]
    if lines:
        warnings.warn(
            f"{path} has points or lines for {some_of(dict.fromkeys(lines))}. They have no area, "
            "and are left out",
            stacklevel=1,
        )
    records.warn_of_no_pixels(path, empty)
    found = (joined(parts).trimmed() for parts in groups.values())
    return Objects(shape, list(filter(None, found)), layered=True)


def mask_in(path: Path, content: Record, source: Path, twins: Sequence[Path]) -> Mask:
    """Its photograph is where `imagePath` says, or else the one of the `twins` with its stem."""
    stated, here, top = (
        records.path_of(content.get("imagePath") or ""),
        path.parent.resolve(),
        source.resolve(),
    )
    offered = [str(stated), stated.name, *(twin.name for twin in twins)]
    places = (Path(os.path.normpath(here / each)) for each in offered)
    folder, name = None, PurePath(path.parent.relative_to(source), stated.name or path.name)
    if photograph := next(filter(Path.is_file, places), None):
        folder = top if photograph.is_relative_to(top) else photograph.parent
        name = photograph.relative_to(folder)
    labels = (
        str(shape["label"]) for shape in content["shapes"] if shape.get("shape_type") not in _LINES
    )
    classes = tuple(dict.fromkeys(filter(str.strip, labels)))
    known = bool(photograph or stated.name)
    return Mask(str(path), partial(_objects, path), name, known, folder, (path,), classes)
