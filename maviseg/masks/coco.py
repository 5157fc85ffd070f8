"""Reading COCO's JSON. Every annotation becomes an object, or is reported."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from maviseg.core.objects import Object, Objects, joined
from maviseg.masks import records, run_lengths
from maviseg.masks.mask import Mask, Size, require_named, some_of

Record = Mapping[str, Any]


def _id(value: Any) -> str:
    """1, 1.0 and "1" are one id."""
    return (
        str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()
    )


def _polygons(parts: Sequence[Any], shape: tuple[int, int]) -> list[list[float]]:
    """Each as x, y, x, y, ... in pixels, however its corners were grouped."""
    one = all(np.ndim(part) == 0 or np.shape(part) == (2,) for part in parts)
    polygons = [np.array(each, np.float64).ravel() for each in ([parts] if one else parts)]
    if any(len(each) % 2 for each in polygons):
        raise ValueError("a polygon has an odd number of coordinates")
    reach = np.abs(np.concatenate(polygons)).max(initial=0)
    if not reach <= 4 * max(shape):  # pycocotools allocates by the length of an outline
        raise ValueError(f"a polygon lies far outside a picture of {shape[1]}×{shape[0]}")
    scale = shape[::-1] if reach <= 1 < min(shape) else 1  # as fractions of the picture
    return [(each.reshape(-1, 2) * scale).ravel().tolist() for each in polygons if len(each) >= 6]


def region_of(segmentation: Any, shape: tuple[int, int]) -> Object | None:
    """With no name yet. None if it covers no pixel."""
    given = segmentation if isinstance(segmentation, list) else [segmentation]
    runs = [part for part in given if isinstance(part, Mapping)]
    for height, width in (each["size"] for each in runs if list(each["size"]) != list(shape)):
        raise ValueError(f"a region is {width}×{height}, not {shape[1]}×{shape[0]}")
    if polygons := _polygons([part for part in given if not isinstance(part, Mapping)], shape):
        runs += run_lengths.pycocotools().frPyObjects(polygons, *shape)
    parts = [part for each in runs if (part := run_lengths.decoded(each["counts"], shape))]
    return joined(parts) if parts else None


def _objects(
    title: str,
    image: Record,
    regions: Sequence[Record],
    names: Mapping[str, str],
    has_crowds: bool,
    size: Size | None,
) -> Objects:
    shape = records.shape_of(image.get("width"), image.get("height"), size)
    if unknown := {_id(region["category_id"]) for region in regions} - names.keys():
        raise ValueError(
            f"it has the category {some_of(sorted(unknown))}, which the file doesn't list"
        )
    found, empty = [], []
    for region in regions:
        name, outline = names[_id(region["category_id"])], region.get("segmentation")
        if not outline or outline == [[]] * len(outline):
            raise ValueError("it has a box with no outline, and a box is not a mask")
        if thing := region_of(outline, shape):
            score = None if region.get("score") is None else float(region["score"])
            # CVAT gives every annotation attributes, and flags all that it stores as run lengths.
            crowd = (
                has_crowds and "attributes" not in region and bool(int(region.get("iscrowd") or 0))
            )
            found.append(replace(thing, name=require_named(name), score=score, crowd=crowd))
        else:
            empty.append(f"{name} (annotation {region.get('id', 'with no id')})")
    records.warn_of_no_pixels(title, empty)
    return Objects(shape, found)


def _require_distinct_ids(what: str, listed: Sequence[Record]) -> None:
    if repeated := [id for id, times in Counter(_id(e["id"]) for e in listed).items() if times > 1]:
        raise ValueError(
            f"several {what} have the id {some_of(repeated)}, as when files are joined. Give each "
            "its own, or keep the files apart in one folder"
        )


def _categories(content: Record) -> dict[str, str]:
    """Their names, in the order of their ids."""
    listed = list({(_id(e["id"]), e["name"]): e for e in content["categories"]}.values())
    _require_distinct_ids("categories", listed)
    # Roboflow lists the project itself as a category, above all the others.
    above = {e.get("supercategory") for e in listed if e.get("supercategory") != e["name"]}
    used = {_id(region["category_id"]) for region in content["annotations"]}
    names = {
        _id(e["id"]): str(e["name"] or "")
        for e in listed
        if _id(e["id"]) in used or e["name"] not in above
    }
    return dict(sorted(names.items(), key=lambda item: (len(item[0]), item[0])))


def is_captions(content: Record) -> bool:
    return "categories" not in content and all("caption" in e for e in content["annotations"])


def is_keypoints(content: Record) -> bool:
    """Such a file repeats the outlines of the one with the instances."""
    return any(each.get("keypoints") for each in content.get("categories", ()))


def masks_in(path: Path, content: Record) -> Iterator[Mask]:
    if any("segments_info" in each for each in content["annotations"][:1]):
        raise ValueError("COCO's panoptic form isn't read; give the file of the instances")
    _require_distinct_ids("images", content["images"])
    names, regions = _categories(content), defaultdict(list)
    for region in content["annotations"]:
        regions[_id(region["image_id"])].append(region)
    if strays := regions.keys() - {_id(image["id"]) for image in content["images"]}:
        raise ValueError(
            f"annotations have the image_id {some_of(sorted(strays))}, which no image has"
        )
    classes = tuple(dict.fromkeys(require_named(name) for name in names.values() if name.strip()))
    ids = {name: int(id) for id, name in reversed(names.items()) if id.isdecimal()}
    # supervision, which has this one supercategory, flags any object with a hole or a second part.
    has_crowds = any(
        each.get("supercategory") != "common-objects" for each in content["categories"]
    )
    here = path.parent.resolve()
    for image in content["images"]:
        name, title = records.path_of(image["file_name"]), f"{image['file_name']} in {path}"
        places = here, here / "images", here.parent / "images"
        folder = next((each for each in places if (each / name).is_file()), None)
        decode = partial(_objects, title, image, regions[_id(image["id"])], names, has_crowds)
        yield Mask(title, decode, name, True, folder, (path,), classes, True, ids)
