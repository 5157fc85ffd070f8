"""Finding the masks in a folder or a file, whatever their forms."""

import functools
import os
import zipfile
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from maviseg.common.names import name_key
from maviseg.io import folders, provenance
from maviseg.masks import coco, cvat, label_images, labelme, own, records, yolo
from maviseg.masks.class_list import ClassList
from maviseg.masks.mask import LabelMap, Mask, Problems, Size, some_of

Picture = Path | Image.Image | np.ndarray
OwnIn = Callable[[Path], own.OwnMasks]  # of a folder

_FOR_LOOKING_AT = (provenance.OVERLAY, ".sheet.png", provenance.CUTOUT)
_FORMS = "pictures, COCO's or labelme's JSON, CVAT's \"Segmentation mask 1.1\" or YOLO's polygons"


def _picture_reader(sources: Sequence[Picture], class_list: ClassList) -> Callable[..., LabelMap]:
    """Whether 255 is white or void may take a look at the whole set."""

    @functools.cache
    def others_count() -> bool:
        def counts(source: Picture) -> bool:
            try:
                return label_images.counts_from_one(label_images.pixels_of(source))
            except (OSError, SyntaxError, ValueError):
                return False  # it is reported in its own turn

        return any(map(counts, sources))

    def read(source: Picture, title: str, _: Size | None) -> LabelMap:
        if isinstance(source, Path) and (saved := own.class_list_in_png(source)):
            return label_images.decode(label_images.pixels_of(source), saved, title, lambda: True)
        return label_images.decode(label_images.pixels_of(source), class_list, title, others_count)

    return read


def _in_pictures(
    paths: Sequence[Path], top: Path, class_list: ClassList, problems: Problems
) -> list[Mask]:
    read, masks = _picture_reader(paths, class_list), []
    for path in paths:
        with problems.of(path):
            saved = own.class_list_in_png(path)
            masks.append(
                Mask(
                    str(path),
                    functools.partial(read, path, str(path)),
                    path.relative_to(top),
                    files=(path,),
                    classes=saved.names if saved else class_list.names or (label_images.UNNAMED,),
                    lists_classes=bool(saved or class_list.names),
                    digests=own.digests_in_png(path),
                    author="person" if saved else "unknown",
                )
            )
    return masks


def _in_json(listed: Sequence[Path], top: Path, problems: Problems) -> tuple[list[Mask], set[Path]]:
    """With the pictures that belong to those files, as their masks or their photographs."""
    suffixes, by_stem = folders.picture_suffixes(), defaultdict(list)
    for path in listed:
        if path.suffix.lower() in suffixes:
            by_stem[path.parent, name_key(path.stem)].append(path)
    masks, keypoints, ours, taken = list[Mask](), list[Mask](), [], set[Path]()
    alone = len(listed) == 1 and provenance.export_purpose(
        listed[0]
    )  # --out may have had any suffix
    for path in (path for path in listed if alone or path.suffix.lower() == ".json"):
        with problems.of(path):
            content, twins = records.read_json(path), by_stem[path.parent, name_key(path.stem)]
            keys = content.keys() if isinstance(content, dict) else set()
            if record := own.Record.of(path, content):
                ours.append(record)
            elif "shapes" in keys:
                taken.update(twins)
                masks.append(labelme.mask_in(path, content, top, twins))
            elif {"images", "annotations"} <= keys and not coco.is_captions(content):
                (keypoints if coco.is_keypoints(content) else masks).extend(
                    coco.masks_in(path, content)
                )
    named = {mask.name for mask in masks}
    masks += [mask for mask in keypoints if mask.name not in named]
    own_masks = own.OwnMasks(ours, listed)
    for record in ours:
        with problems.of(record.path):
            masks += filter(None, [own_masks.mask_of(record)])
            taken.update([record.mask, *own_masks.saved_beside(record)])
            taken.add(record.path.with_name(record.place[1].name))
    return masks, taken


def _listed(source: Path, own_in: OwnIn) -> tuple[list[Path], list[Path]]:
    """The files; and apart from them our own exports', which would show each mask twice."""
    if source.is_file():  # a mask of ours is several files, and any stands for them all
        record = source.with_suffix(provenance.LABELS)
        if not (ours := own.Record.at(record)):
            return list(dict.fromkeys([source, *filter(Path.is_file, [record])])), []
        return [record, ours.mask, *own_in(source.parent).saved_beside(ours)], []
    if not source.is_dir():
        raise FileNotFoundError(f"{source}: no such file or folder")
    listed = sorted(folders.walk(source))
    described = (path.parent for path in listed if path.name == yolo.DESCRIPTION)
    roots = [folder for folder in described if (folder / provenance.MANIFEST).is_file()]
    trees = [root / name for root in roots for name in ("images", "labels")]
    exported = {
        path
        for path in listed
        if any(map(path.is_relative_to, trees))
        or (path.suffix.lower() == ".json" and provenance.export_purpose(path))
    }
    return [path for path in listed if path not in exported], sorted(exported)


def _among(
    listed: Sequence[Path],
    source: Path,
    class_list: ClassList,
    photographs: Collection[Path],
    problems: Problems,
) -> list[Mask]:
    top, suffixes = source if source.is_dir() else source.parent, folders.picture_suffixes()
    masks, taken = _in_json(listed, top, problems)
    with problems.of(source):
        others = [p for p in listed if p not in taken and not p.name.endswith(_FOR_LOOKING_AT)]
        masks += cvat.masks_in_folder(top, others, class_list)
    layouts = {root for path in listed if (root := cvat.root_of(path.relative_to(top))) is not None}
    trees = {
        top / root / name
        for root in layouts
        for name in (cvat.CLASSES, cvat.OBJECTS, cvat.PHOTOGRAPHS)
    }
    in_text = list[Mask]()
    if not masks and (labels := yolo.labels_among(listed)):
        with problems.of(source):
            in_text += yolo.masks_in(source, labels, class_list)
    known = [*photographs, *filter(None, (mask.photograph for mask in (*masks, *in_text)))]
    real = set(map(os.path.realpath, known))
    plain = [
        path
        for path in listed
        if path.suffix.lower() in suffixes
        and not (
            path in taken or path.name.endswith(_FOR_LOOKING_AT) or os.path.realpath(path) in real
        )
        and trees.isdisjoint(path.parents)
    ]
    # Text beside pictures that are masks too is the coarser copy of those.
    stems = {path.stem for path in plain}
    if in_text and not any(mask.files[0].stem in stems for mask in in_text):
        return in_text
    return masks + _in_pictures(plain, top, class_list, problems)


def find_masks(
    source: Path,
    class_list: ClassList,
    problems: Problems,
    photographs: Collection[Path] = (),
    own_in: OwnIn = own.OwnMasks.in_folder,
) -> list[Mask]:
    """Of a folder, in depth, or of one file. `photographs` may lie among them."""
    masks, source = list[Mask](), source.parent if source.name == yolo.DESCRIPTION else source
    if source.is_file() and source.suffix.lower() != ".json" and zipfile.is_zipfile(source):
        with problems.of(source):
            masks = cvat.masks_in_zip(source, class_list)
    else:
        for listed in _listed(source, own_in):
            masks = masks or _among(listed, source, class_list, photographs, problems)
    if not masks:
        problems.raise_any()
        raise ValueError(f"{source} holds no masks that maviseg reads; convert them to {_FORMS}")
    return masks


def masks_in_memory(items: Sequence[Any], class_list: ClassList, problems: Problems) -> list[Mask]:
    """Each is a path, a picture, an array, or anything with `labels` and `classes`."""
    items = [each.cpu().numpy() if isinstance(each, Tensor) else each for each in items]
    items = [Path(each) if isinstance(each, str | os.PathLike) else each for each in items]
    plain = [each for each in items if isinstance(each, Picture)]
    read, own_in = _picture_reader(plain, class_list), functools.cache(own.OwnMasks.in_folder)

    def mask_of(number: int, item: Any) -> Mask:
        title = str(item) if isinstance(item, Path) else f"masks[{number}]"
        if isinstance(item, Path):
            found = find_masks(item, class_list, problems, (), own_in)
            if len(found) > 1:
                raise ValueError(f"{item} holds several masks: {some_of(m.name for m in found)}")
            if found[0].files[-1].suffix.lower() not in folders.picture_suffixes():
                return found[0]
        if isinstance(item, Picture):
            return Mask(title, functools.partial(read, item, title))
        if not (hasattr(item, "labels") and hasattr(item, "classes")):
            raise ValueError(
                f"{title} must be a path, a picture, an array or a Segmentation, not a "
                + type(item).__name__
            )
        return Mask(title, lambda _: LabelMap(item.labels, item.classes))

    return [mask_of(number, item) for number, item in enumerate(items)]
