"""Reading native annotations as arrays of native ids."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from maviseg.common import extras


def read_png(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        if len(image.getbands()) != 1:
            raise ValueError(f"{path} is a colour picture ({image.mode}), not a map of class ids")
        return np.array(image)


def read_mat(path: Path) -> np.ndarray:
    extras.require("eval", "scipy")
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        return loadmat(path)["LabelMap"]
    except MatReadError as error:
        raise ValueError(f"{path}: {error}") from error


def read_json(path: Path, *keys: str) -> list[Any]:
    try:
        content = json.loads(path.read_bytes())
        return [content[key] for key in keys]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not an annotation file with {' and '.join(keys)}: {error}"
        ) from error


def paint_regions(regions: Sequence[dict[str, Any]], height: int, width: int) -> np.ndarray:
    """Category ids from COCO-style regions, crowds included. Smaller ones lie on top; 0 is none."""
    extras.require("eval", "pycocotools")
    from pycocotools import mask as rle

    def encoded(shape: Any) -> Any:
        if isinstance(shape, list):  # a polygon needs three corners
            polygons = [polygon for polygon in shape if len(polygon) >= 6]
            return rle.merge(rle.frPyObjects(polygons, height, width)) if polygons else None
        return rle.frPyObjects(shape, height, width) if isinstance(shape["counts"], list) else shape

    shapes = [(encoded(region["segmentation"]), region["category_id"]) for region in regions]
    ids = np.zeros((height, width), np.int32)
    for shape, category in sorted((s for s in shapes if s[0]), key=lambda s: -int(rle.area(s[0]))):
        ids[rle.decode(shape) > 0] = category
    return ids
