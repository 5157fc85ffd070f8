"""Reading CVAT's "Segmentation mask 1.1", as a zip or a folder. PASCAL VOC has its layout."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath

import numpy as np

from maviseg.core.objects import Object, Objects, pieces_of, regions_of
from maviseg.io import folders
from maviseg.masks import label_images
from maviseg.masks.class_list import ClassList
from maviseg.masks.mask import VOID, LabelMap, Mask, Size, is_a_thing

CLASSES, OBJECTS, PHOTOGRAPHS = "SegmentationClass", "SegmentationObject", "JPEGImages"
_LABEL_LINE = re.compile(r"(?m)^([^#:\r\n][^:\r\n]*):(\d+),(\d+),(\d+)")
_MOST_MEMBER_BYTES = 2**29

Reader = Callable[[PurePath], bytes]


def _class_list(text: str, title: str) -> ClassList:
    rows = _LABEL_LINE.findall(text)
    if not rows:
        raise ValueError("its labelmap.txt has no line such as dog:255,0,0::")
    colours = [(int(red), int(green), int(blue)) for _, red, green, blue in rows]
    return ClassList.in_colours([row[0].strip() for row in rows], colours, title)


def _split(classes: LabelMap, instances: label_images.Pixels) -> Objects:
    """Pixels of a class that are in no instance are cut into pieces."""
    if instances.codes.shape != classes.shape:
        raise ValueError(f"its picture in {OBJECTS} has another size")
    blank = ~instances.colours[:, :3].any(1)
    names, found = [*classes.names, "background", "void"], list[Object]()
    codes = np.where(blank, 0, np.arange(len(instances.colours)) + 1)[instances.codes]
    for number, region in regions_of(codes * len(names) + classes.labels % len(names)):
        instance, label = divmod(number, len(names))
        thing = replace(region, name=names[label])
        if is_a_thing(thing.name) and not instance:
            found += pieces_of(thing)
        elif is_a_thing(thing.name) or label == VOID % len(names):
            found.append(thing)
    return Objects(instances.codes.shape, found)


def _decode(
    read: Reader,
    own: PurePath,
    other: PurePath | None,
    class_list: ClassList,
    title: str,
    _: Size | None,
) -> LabelMap | Objects:
    classes = label_images.decode(label_images.pixels_in(io.BytesIO(read(own))), class_list, title)
    return _split(classes, label_images.pixels_in(io.BytesIO(read(other)))) if other else classes


def root_of(path: PurePath) -> PurePath | None:
    """Of the layout that this file is a class's mask in."""
    return next((each.parent for each in path.parents if each.name == CLASSES), None)


def _masks(
    source: Path, listed: Sequence[PurePath], read: Reader, class_list: ClassList
) -> Iterator[Mask]:
    """`listed` are the files in `source`, relative to it."""
    suffixes, present, zipped = folders.picture_suffixes(), set(listed), source.is_file()
    by_stem = {path.with_suffix(""): path for path in listed if path.suffix.lower() in suffixes}
    class_lists: dict[PurePath, ClassList] = {}
    for stem, path in by_stem.items():
        if (root := root_of(path)) is None:
            continue
        if (table := root / "labelmap.txt") in present and root not in class_lists:
            class_lists[root] = _class_list(read(table).decode("utf-8-sig"), str(source / table))
        inner, title = stem.relative_to(root / CLASSES), str(source / path)
        other, own = by_stem.get(root / OBJECTS / inner), class_lists.get(root)
        files = [source / each for each in (path, other) if each]
        decode = partial(_decode, read, path, other, own or class_list, title)
        mask = Mask(
            title,
            decode,
            path.relative_to(root / CLASSES),
            files=(source,) if zipped else tuple(files),
        )
        if not zipped and (photograph := by_stem.get(root / PHOTOGRAPHS / inner)):
            folder, name = (
                (source / root / PHOTOGRAPHS).resolve(),
                photograph.relative_to(root / PHOTOGRAPHS),
            )
            mask = replace(mask, name=name, names_its_photograph=True, folder=folder)
        yield replace(mask, classes=own.names, lists_classes=True) if own else mask


def masks_in_folder(top: Path, listed: Sequence[Path], class_list: ClassList) -> list[Mask]:
    inside = [path.relative_to(top) for path in listed]
    return list(_masks(top, inside, lambda name: (top / name).read_bytes(), class_list))


def masks_in_zip(path: Path, class_list: ClassList) -> list[Mask]:
    archive = zipfile.ZipFile(path)  # it closes when the last of its masks goes
    members = {PurePath(each.filename): each for each in archive.infolist() if not each.is_dir()}

    def read(name: PurePath) -> bytes:
        if members[name].file_size > _MOST_MEMBER_BYTES:
            raise ValueError("unpacked, it is past the limit of 512 MiB")
        try:
            return archive.read(members[name])
        except (RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"it can't be unpacked: {error}") from error

    shown = [name for name in members if not any(part.startswith(".") for part in name.parts)]
    if not (masks := list(_masks(path, shown, read, class_list))):
        raise ValueError(f"of zips, only CVAT's, with its {CLASSES}, are read; unpack this one")
    return masks
