"""Finding the masks in a folder or a file, whatever their forms."""

import functools
import json
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path, PurePath
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from maviseg.common.names import name_key
from maviseg.io import drawing, folders, marks, older_releases
from maviseg.masks import pictures, shapes
from maviseg.masks.legend import Legend
from maviseg.masks.mask import LabelMap, Mask, some_of

Picture = Path | Image.Image | np.ndarray

_MOST_JSON_BYTES = 2**30
_FOR_LOOKING_AT = (marks.OVERLAY, ".sheet.png", marks.CUTOUT)


def _read_json(path: Path) -> Any:
    if path.stat().st_size > _MOST_JSON_BYTES:
        raise ValueError(f"{path} is past the limit of 1 GiB for annotations")
    try:
        return json.loads(path.read_bytes())
    except (RecursionError, ValueError) as error:
        raise ValueError(f"{path} is not JSON in UTF-8 or UTF-16: {error}") from error


def _own_legend(names: Sequence[str], colours: Iterable[Any], title: str) -> Legend:
    by_colour = dict(zip(colours, names, strict=True))
    distinct = by_colour if len(by_colour) == len(names) else {}  # they repeat in a long list
    return Legend(dict.fromkeys(names, ()), dict(enumerate(names)), distinct, title)


def _picture_reader(sources: Sequence[Picture], legend: Legend) -> Callable[..., LabelMap]:
    """Whether 255 is white or void may take a look at the whole set."""

    @functools.cache
    def others_count() -> bool:
        def counts(source: Picture) -> bool:
            try:
                return pictures.counts_from_one(pictures.pixels_of(source))
            except (OSError, SyntaxError, ValueError):
                return False  # it is reported in its own turn

        return any(map(counts, sources))

    def read(source: Picture, title: str) -> LabelMap:
        if isinstance(source, Path) and (names := marks.classes_in_png(source)):
            own = _own_legend(names, map(tuple, drawing.palette(names).tolist()), title)
            return pictures.decode(pictures.pixels_of(source), own, title, lambda: True)
        return pictures.decode(pictures.pixels_of(source), legend, title, others_count)

    return read


def _own_labels(picture: Path, record: Path) -> LabelMap:
    content = _read_json(record)
    colours = (tuple(bytes.fromhex(colour[1:])) for colour in content["colors"])
    legend = _own_legend(content["labels"], colours, str(record))
    pixels = pictures.pixels_of(picture)
    if pixels.codes.shape != (content["height"], content["width"]):
        size = "{}×{}".format(*pixels.codes.shape[::-1])
        raise ValueError(f"it is {size}, but was made at {content['width']}×{content['height']}")
    return pictures.decode(pixels, legend, str(picture), lambda: True)


def _own_mask(picture: Path, record: Path, content: dict[str, Any]) -> Mask:
    """One of maviseg's, which may have been corrected since."""
    if content["version"] > marks.LABELS_VERSION:
        raise ValueError(f"{record} has format version {content['version']}; upgrade maviseg")
    place = content.get("photograph") or older_releases.photograph_of(content)
    name = PurePath(place["name"])
    known = name.suffix != marks.CAPTURE
    folder = (
        Path(os.path.normpath(record.parent.resolve() / place["folder"]))
        if known and place["folder"]
        else None
    )
    decode = functools.partial(_own_labels, picture, record)
    return Mask(str(picture), decode, name, known, folder, (picture, record))


def _labelme_labels(path: Path) -> LabelMap:
    return shapes.labelme_labels(path, _read_json(path))


def _in_json(path: Path, top: Path, beside: list[Path]) -> list[Mask]:
    """`beside` are the pictures with its stem. It is emptied if they belong to this file."""
    content = _read_json(path)
    keys, twins = content.keys() if isinstance(content, dict) else (), beside.copy()
    if "format" in keys and content["format"] == marks.LABELS_FORMAT:
        beside.clear()
        # The photograph itself may lie here too. It is never the PNG, which would be overwritten.
        its_input = PurePath(content["input"]).name
        if not (twins := [p for p in twins if p.name != its_input or p.suffix == marks.MASK]):
            warnings.warn(f"{path} has lost its mask, and is left out", stacklevel=1)
            return []
        # One that an editor saved in another format is the later.
        return [_own_mask(max(twins, key=lambda p: p.stat().st_mtime_ns), path, content)]
    if "shapes" in keys:
        beside.clear()
        photograph = twins[0] if twins else path.with_suffix(shapes.labelme_suffix(content))
        decode, name = functools.partial(_labelme_labels, path), photograph.relative_to(top)
        folder = top.resolve() if twins else None
        return [Mask(str(path), decode, name, bool(name.suffix), folder, (path,))]
    if "images" in keys and "annotations" in keys:
        return list(shapes.coco_masks(path, content))
    return []


def _listed(source: Path) -> list[Path]:
    if source.is_file():  # a mask of ours is two files, and either stands for both
        twins = [source.with_suffix(marks.LABELS), source.with_suffix(marks.MASK)]
        return list(dict.fromkeys([source, *filter(Path.is_file, twins)]))
    if not source.is_dir():
        raise FileNotFoundError(f"{source}: no such file or folder")
    listed = sorted(folders.walk(source))
    # An export that was put among the masks has copies of the photographs.
    exports = [
        path.parent / "images"
        for path in listed
        if path.name == "data.yaml" and path.with_name(marks.MANIFEST).is_file()
    ]
    return [path for path in listed if not any(map(path.is_relative_to, exports))]


def find_masks(source: Path, legend: Legend, photographs: Collection[Path] = ()) -> list[Mask]:
    """Of a folder, in depth, or of one file. `photographs` may lie among them."""
    listed, top = _listed(source), source if source.is_dir() else source.parent
    suffixes, by_stem = folders.picture_suffixes(), defaultdict(list)
    for path in listed:
        if path.suffix.lower() in suffixes:
            by_stem[path.parent, name_key(path.stem)].append(path)
    # Our own export counts only if it is all there is, or it would show each mask twice.
    exported = [p for p in listed if p.suffix.lower() == ".json" and marks.export_purpose(p)]

    def in_json(paths: Iterable[Path]) -> Iterator[Mask]:
        for path in paths:
            try:
                yield from _in_json(path, top, by_stem[path.parent, name_key(path.stem)])
            except (AttributeError, KeyError, TypeError) as error:
                raise ValueError(f"{path} is damaged: {error!r}") from error

    masks = list(in_json(p for p in listed if p.suffix.lower() == ".json" and p not in exported))
    taken = set(map(os.path.realpath, photographs))
    plain = [
        path
        for each in by_stem.values()
        for path in each
        if os.path.realpath(path) not in taken and not path.name.endswith(_FOR_LOOKING_AT)
    ]
    read = _picture_reader(plain, legend)
    for path in plain:
        decode = functools.partial(read, path, str(path))
        masks.append(Mask(str(path), decode, path.relative_to(top), files=(path,)))
    if not (masks := masks or list(in_json(exported))):
        raise ValueError(f"{source} holds no masks: no pictures, and no JSON of COCO or labelme")
    return masks


def masks_in_memory(items: Sequence[Any], legend: Legend) -> list[Mask]:
    """Each is a path, a picture, an array, or anything with `labels` and `classes`."""
    items = [each.cpu().numpy() if isinstance(each, Tensor) else each for each in items]
    items = [Path(each) if isinstance(each, str | os.PathLike) else each for each in items]
    plain = [each for each in items if isinstance(each, Picture)]
    read = _picture_reader(plain, legend)

    def mask_of(number: int, item: Any) -> Mask:
        title = str(item) if isinstance(item, Path) else f"masks[{number}]"
        if isinstance(item, Path):
            found = find_masks(item, legend)
            if len(found) > 1:
                raise ValueError(f"{item} holds several masks: {some_of(m.name for m in found)}")
            if found[0].files[-1].suffix.lower() == ".json":
                return found[0]
        if isinstance(item, Picture):
            return Mask(title, functools.partial(read, item, title))
        if not (hasattr(item, "labels") and hasattr(item, "classes")):
            raise ValueError(
                f"{title} must be a path, a picture, an array or a Segmentation, not a "
                + type(item).__name__
            )
        return Mask(title, lambda: LabelMap(item.labels, item.classes))

    return [mask_of(number, item) for number, item in enumerate(items)]
