"""Finding each benchmark's images and annotations, as its download unpacks."""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from maviseg.core.objects import Object
from maviseg.evaluation.benchmarks import Benchmark
from maviseg.evaluation.datasets import Dataset, Sample
from maviseg.io import images
from maviseg.io.text import read_text
from maviseg.masks.coco import region_of


def read_png(path: Path) -> np.ndarray:
    with Image.open(path) as image:
        if len(image.getbands()) != 1:
            raise ValueError(f"{path} is a colour picture ({image.mode}), not a map of class ids")
        return np.array(image)


def _read_mat(path: Path) -> np.ndarray:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        return loadmat(path)["LabelMap"]
    except MatReadError as error:
        raise ValueError(f"{path}: {error}") from error


def _read_json(path: Path, *keys: str) -> list[Any]:
    try:
        content = json.loads(path.read_bytes())
        return [content[key] for key in keys]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is not an annotation file with {' and '.join(keys)}: {error}"
        ) from error


def _first(folder: Path, *patterns: str) -> list[Path]:
    """The matches of the first pattern that has any."""
    for pattern in patterns:
        if found := sorted(p for p in folder.glob(pattern) if not p.name.startswith(".")):
            return found
    return []


def _listed(path: Path) -> list[str]:
    return list(dict.fromkeys(read_text(path).split())) if path.is_file() else []


def _pascal_images(folder: Path, listing: str) -> list[Path]:
    return [
        folder / "JPEGImages" / f"{name}.jpg" for name in _listed(folder / "ImageSets" / listing)
    ]


def _png_sample(image: Path, annotation: Path) -> Sample:
    return Sample(image.stem, image, partial(read_png, annotation))


def _objects(regions: Sequence[Any], height: int, width: int) -> list[tuple[int, Object]]:
    images.require_size(width, height)
    found = ((each, region_of(each["segmentation"], (height, width))) for each in regions)
    return [
        (each["category_id"], replace(thing, crowd=bool(each.get("iscrowd"))))
        for each, thing in found
        if thing
    ]


def _painted(regions: Sequence[Any], height: int, width: int) -> np.ndarray:
    """Category ids from COCO-style regions, crowds included. Smaller ones lie on top."""
    found, ids = _objects(regions, height, width), np.zeros((height, width), np.int32)
    for category, thing in sorted(found, key=lambda pair: -pair[1].area):
        ids[thing.window][thing.inside] = category
    return ids


def _region_samples(
    photos: Path, records: list[Any], regions: list[Any], *, apart: bool = False
) -> list[Sample]:
    by_image = defaultdict(list)
    for region in regions:
        by_image[region["image_id"]].append(region)
    samples = []
    for record in records:
        path = photos / Path(record["file_name"]).name
        own = by_image[record.get("id", record.get("image_id"))], record["height"], record["width"]
        samples.append(Sample(path.stem, path, partial(_painted, *own)))
        if apart:
            samples[-1] = replace(samples[-1], objects=partial(_objects, *own))
    return samples


def _voc(folder: Path, listing: str = "val") -> Dataset:
    # VOC2007 and VOC2010 have the same layout, and often lie in the same VOCdevkit.
    other_year = folder.name.startswith("VOC20") and folder.name != "VOC2012"
    photos = [] if other_year else _pascal_images(folder, f"Segmentation/{listing}.txt")
    masks = folder / "SegmentationClass"
    samples = [_png_sample(p, masks / f"{p.stem}.png") for p in photos if masks.is_dir()]
    return Dataset(samples, partial(_pascal_images, folder, "Segmentation/train.txt"))


def _context59(folder: Path) -> Dataset:
    samples: list[Sample] = []
    other_year = folder.name.startswith("VOC20") and folder.name != "VOC2010"
    if other_year or not (folder / "JPEGImages").is_dir():
        return Dataset(samples, list)
    # The annotations are a download of their own, unpacked in or beside VOC2010 or VOCdevkit.
    places = "", "../", "../../"
    maps = _first(folder, *(f"{place}trainval/*.mat" for place in places))
    merged = _first(folder, *(f"{place}trainval_merged.json" for place in places))
    if maps and (photos := _pascal_images(folder, "Main/val.txt")):
        samples = [
            Sample(p.stem, p, partial(_read_mat, maps[0].with_name(f"{p.stem}.mat")))
            for p in photos
        ]
    elif merged:
        records, regions = _read_json(merged[0], "images", "annos_segmentation")
        samples = _region_samples(
            folder / "JPEGImages", [r for r in records if r["phase"] == "val"], regions
        )
        training = [
            folder / "JPEGImages" / r["file_name"] for r in records if r["phase"] == "train"
        ]
        return Dataset(samples, lambda: training)
    return Dataset(samples, partial(_pascal_images, folder, "Main/train.txt"))


def _ade20k(folder: Path) -> Dataset:
    masks = _first(folder, "annotations/validation/ADE_*.png")
    samples = [_png_sample(folder / "images/validation" / f"{m.stem}.jpg", m) for m in masks]
    return Dataset(samples, partial(_first, folder, "images/training/*.jpg"))


def _cityscapes(folder: Path) -> Dataset:
    masks = _first(
        folder,
        *(f"{place}gtFine/val/*/*_gtFine_labelIds.png" for place in ("", "gtFine_trainvaltest/")),
    )
    found = _first(folder, "leftImg8bit", "leftImg8bit_trainvaltest/leftImg8bit")
    if not found:
        return Dataset([], list)
    samples = [
        _png_sample(
            found[0] / "val" / m.parent.name / m.name.replace("gtFine_labelIds", "leftImg8bit"), m
        )
        for m in masks
    ]
    return Dataset(samples, partial(_first, found[0], "train/*/*.png"))


def _coco(folder: Path, samples: Callable[[Path], list[Sample]]) -> Dataset:
    photos = _first(folder, "val2017/*.jpg", "images/val2017/*.jpg")
    training = partial(_first, folder, "train2017/*.jpg", "images/train2017/*.jpg")
    return Dataset(samples(photos[0].parent) if photos else [], training)


def _stuff_and_thing_maps(folder: Path) -> list[Path]:
    # mmsegmentation writes its renumbered copies beside them, as *_labelTrainIds.png.
    places = "annotations/", "stuffthingmaps_trainval2017/", "stuffthingmaps/", ""
    return _first(folder, *(f"{place}val2017/*[0-9].png" for place in places))


def _category_ids(path: Path) -> np.ndarray:
    return read_png(path).astype(np.int32) + 1  # the maps count from 0


def _coco_object(folder: Path) -> Dataset:
    """Published results use the stuff+thing maps, whose overlaps differ from painted instances'."""
    maps = {path.stem: path for path in _stuff_and_thing_maps(folder)}
    path = folder / "annotations/instances_val2017.json"

    def painted(photos: Path) -> list[Sample]:
        return (
            _region_samples(photos, *_read_json(path, "images", "annotations"), apart=True)
            if path.is_file()
            else []
        )

    def mapped(photos: Path) -> list[Sample]:
        samples = dataset.samples or [
            Sample(n, photos / f"{n}.jpg", partial(read_png, maps[n])) for n in maps
        ]
        return [replace(s, native_ids=partial(_category_ids, maps[s.name])) for s in samples]

    dataset = _coco(folder, painted)
    names = [sample.name for sample in dataset.samples]
    if maps and maps.keys() >= set(names):
        return replace(
            _coco(folder, mapped), ground_truth="stuff+thing maps", by_its_own_files=bool(names)
        )
    return replace(dataset, ground_truth="instances")


def _coco_stuff27(folder: Path) -> Dataset:
    masks = _stuff_and_thing_maps(folder)
    return _coco(folder, lambda photos: [_png_sample(photos / f"{m.stem}.jpg", m) for m in masks])


# Each benchmark's reader, which finds no samples in a folder that isn't its own, and its layout.
LAYOUTS: dict[str, tuple[Callable[[Path], Dataset], str]] = {
    "voc": (
        _voc,
        "VOCdevkit/VOC2012/\n  ImageSets/Segmentation/val.txt\n"
        "  JPEGImages/*.jpg\n  SegmentationClass/*.png",
    ),
    "context59": (
        _context59,
        "VOCdevkit/VOC2010/\n  ImageSets/Main/val.txt\n"
        "  JPEGImages/*.jpg\n  trainval/*.mat, or trainval_merged.json",
    ),
    "ade20k": (
        _ade20k,
        "ADEChallengeData2016/\n  images/validation/*.jpg\n  annotations/validation/*.png",
    ),
    "cityscapes": (
        _cityscapes,
        "cityscapes/\n  leftImg8bit/val/CITY/*_leftImg8bit.png\n"
        "  gtFine/val/CITY/*_gtFine_labelIds.png",
    ),
    "coco-object": (_coco_object, "coco/\n  val2017/*.jpg\n  annotations/instances_val2017.json"),
    "coco-stuff27": (
        _coco_stuff27,
        "coco_stuff/\n  images/val2017/*.jpg\n  annotations/val2017/*.png (the stuff+thing maps)",
    ),
}


def folders_below(root: Path) -> list[Path]:
    return [folder for folder in (*root.glob("*"), *root.glob("VOCdevkit/*")) if folder.is_dir()]


def open_dataset(benchmark: Benchmark, root: Path, listing: str = "val") -> Dataset:
    """`root` is the dataset's folder or the one above it."""
    reader, layout = LAYOUTS[benchmark.name]
    if listing != "val":
        if benchmark.name != "voc":
            raise ValueError(f"--list is for voc, not {benchmark.name}")
        reader, layout = partial(_voc, listing=listing), layout.replace("val.", f"{listing}.")
    expected = f"Expected, in --root or one folder below it:\n{layout}"
    root = root.resolve()
    dataset = reader(root)
    if not dataset.samples:
        found = {folder: each for folder in folders_below(root) if (each := reader(folder)).samples}
        found = {folder: each for folder, each in found.items() if each.by_its_own_files} or found
        if not found:
            raise ValueError(f"{root} doesn't hold {benchmark.name}. {expected}")
        if len(found) > 1:
            raise ValueError(
                f"--root could mean {' or '.join(map(str, sorted(found)))}; give one of them"
            )
        (dataset,) = found.values()
    if missing := [sample.image for sample in dataset.samples if not sample.image.is_file()]:
        raise ValueError(
            f"{len(missing)} annotated images are missing, such as {missing[0]}. {expected}"
        )
    samples = sorted(dataset.samples, key=lambda sample: sample.name)
    return replace(dataset, samples=samples, listing=None if listing == "val" else listing)
