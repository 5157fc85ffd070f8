"""Masks that are shapes in JSON: COCO's and labelme's."""

import base64
import io
import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path, PurePath, PureWindowsPath
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from maviseg.common import extras
from maviseg.io import images
from maviseg.masks.mask import UNPAINTED, LabelMap, Mask, some_of

Record = Mapping[str, Any]


def _path(text: str) -> PurePath:
    return PurePath(PureWindowsPath(text).as_posix())  # it may have been written on Windows


def _require_runs(counts: Sequence[int], height: int, width: int) -> None:
    if sum(counts) != height * width or min(counts) < 0:
        raise ValueError(f"a region's run lengths don't fit a picture of {width}×{height}")


def paint_regions(regions: Sequence[Record], height: int, width: int, none: int = 0) -> np.ndarray:
    """Category ids from COCO-style regions, crowds included. Smaller ones lie on top."""
    extras.require("export", "pycocotools")
    from pycocotools import mask as rle

    def encoded(shape: Any) -> Any:
        if isinstance(shape, list):  # a polygon needs three corners
            polygons = [polygon for polygon in shape if len(polygon) >= 6]
            # pycocotools allocates by the length of an outline.
            if not all(abs(value) <= 4 * max(height, width) for p in polygons for value in p):
                raise ValueError(f"a polygon lies far outside a picture of {width}×{height}")
            return rle.merge(rle.frPyObjects(polygons, height, width)) if polygons else None
        if list(shape["size"]) != [height, width]:
            raise ValueError(
                f"a region is {shape['size'][1]}×{shape['size'][0]}, not {width}×{height}"
            )
        if not isinstance(shape["counts"], list):
            return shape
        _require_runs(shape["counts"], height, width)
        return rle.frPyObjects(shape, height, width)

    images.require_size(width, height)
    shapes = [(encoded(region["segmentation"]), region["category_id"]) for region in regions]
    ids = np.full((height, width), none, np.int32)
    for shape, category in sorted((s for s in shapes if s[0]), key=lambda s: -int(rle.area(s[0]))):
        ids[rle.decode(shape) > 0] = category
    return ids


def _coco_labels(
    image: Record, regions: Sequence[Record], labels: Mapping[int, int], names: tuple[str, ...]
) -> LabelMap:
    if not all(region.get("segmentation") for region in regions):
        raise ValueError("it has a box with no outline, and a box is not a mask")
    if unknown := {region["category_id"] for region in regions} - labels.keys():
        raise ValueError(f"it has the category {some_of(unknown)}, which the file doesn't list")
    numbered = [{**region, "category_id": labels[region["category_id"]]} for region in regions]
    return LabelMap(paint_regions(numbered, image["height"], image["width"], UNPAINTED), names)


def coco_masks(path: Path, content: Record) -> Iterator[Mask]:
    categories = sorted(content["categories"], key=lambda category: category["id"])
    # Roboflow lists the project itself as a category, above all the others.
    above = {
        each.get("supercategory")
        for each in categories
        if each.get("supercategory") != each["name"]
    }
    used = {region["category_id"] for region in content["annotations"]}
    categories = [each for each in categories if each["id"] in used or each["name"] not in above]
    labels = {category["id"]: label for label, category in enumerate(categories)}
    names, regions = tuple(str(category["name"]) for category in categories), defaultdict(list)
    for region in content["annotations"]:
        regions[region["image_id"]].append(region)
    for image in content["images"]:
        name = _path(image["file_name"])
        decode = partial(_coco_labels, image, regions[image["id"]], labels, names)
        yield Mask(f"{image['file_name']} in {path}", decode, name, True, None, (path,))


def _draw(canvas: Image.Image, shape: Record, label: int) -> bool:
    """False for a shape that has no area."""
    kind, draw = shape.get("shape_type") or "polygon", ImageDraw.Draw(canvas)
    points = [(float(x), float(y)) for x, y in shape["points"]]
    xs, ys = zip(*points, strict=True)
    if kind in ("polygon", "oriented_rectangle") and len(points) > 2:
        draw.polygon(points, label, label)
    elif kind == "rectangle":
        draw.rectangle((min(xs), min(ys), max(xs), max(ys)), label, label)
    elif kind == "circle":
        draw.circle(points[0], math.dist(*points), label, label)
    elif kind == "mask":
        with Image.open(io.BytesIO(base64.b64decode(shape["mask"]))) as picture:
            inside = Image.fromarray(np.asarray(picture.convert("L")) > 0)
        canvas.paste(label, (int(min(xs)), int(min(ys))), inside)
    else:
        return False
    return True


def labelme_labels(path: Path, content: Record) -> LabelMap:
    """Later shapes lie on top, as in labelme."""
    size = content["imageWidth"], content["imageHeight"]
    images.require_size(*size)
    names = tuple(dict.fromkeys(str(shape["label"]) for shape in content["shapes"]))
    canvas = Image.new("I", size, UNPAINTED)
    lines = [
        s["label"] for s in content["shapes"] if not _draw(canvas, s, names.index(str(s["label"])))
    ]
    if lines:
        warnings.warn(
            f"{path} has points or lines for {some_of(dict.fromkeys(lines))}. They have no area, "
            "and are left out",
            stacklevel=1,
        )
    return LabelMap(np.array(canvas, np.int32), names)


def labelme_suffix(content: Record) -> str:
    """Its photograph's."""
    return _path(content.get("imagePath") or "").suffix
