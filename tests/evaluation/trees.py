"""Small datasets in the benchmarks' native formats."""

import json

import numpy as np
from PIL import Image
from pycocotools import mask as rle
from scipy.io import savemat


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray):
        Image.fromarray(content).save(path)
    else:
        path.write_text(content)


def stripes(*ids, dtype=np.uint8):
    """24 × 12·len(ids), in vertical stripes."""
    return np.tile(np.repeat(np.array(ids, dtype), 12), (24, 1))


def picture(ids, seed=0):
    noise = np.random.default_rng(seed).integers(60, size=(*ids.shape, 3))
    return (ids[..., None].astype(int) * [37, 91, 53] % 190 + noise).astype(np.uint8)


def voc(root, count=6):
    folder = root / "VOCdevkit/VOC2012"
    names = [f"2007_{number:06}" for number in range(2 * count)]
    for number, name in enumerate(names):
        ids = stripes(0, 1 + number % 5, 255, 15)
        save(folder / f"JPEGImages/{name}.jpg", picture(ids, number))
        save(folder / f"SegmentationClass/{name}.png", ids)
    save(folder / "ImageSets/Segmentation/val.txt", "\r\n".join(names[:count]))
    save(folder / "ImageSets/Segmentation/train.txt", "\n".join(names[count:]))
    return folder, [0, 1, 255, 15]


def _context_photo(root, ids):
    folder = root / "VOCdevkit/VOC2010"
    save(folder / "JPEGImages/2008_000002.jpg", picture(ids))
    return folder


def context_mat(root):
    ids = stripes(2, 458, 3, 284, dtype=np.uint16)
    folder = _context_photo(root, ids)
    save(folder / "ImageSets/Main/val.txt", "2008_000002\n")
    (root / "trainval").mkdir()
    savemat(root / "trainval/2008_000002.mat", {"LabelMap": ids})
    return folder, [0, 58, 255, 36]


def _encoded(mask):
    encoded = rle.encode(np.asfortranarray(mask.astype(np.uint8)))
    return encoded | {"counts": encoded["counts"].decode()}


def context_json(root):
    ids = stripes(2, 458, 3, 284, dtype=np.uint16)
    folder = _context_photo(root, ids)
    size = {"height": 24, "width": 48}
    content = {
        "images": [
            {"file_name": "2008_000002.jpg", "image_id": 2008000002, "phase": "val", **size},
            {"file_name": "2008_000008.jpg", "image_id": 2008000008, "phase": "train", **size},
        ],
        "annos_segmentation": [
            {"image_id": 2008000002, "category_id": int(i), "segmentation": _encoded(ids == i)}
            for i in np.unique(ids)
        ],
    }
    save(folder / "trainval_merged.json", json.dumps(content))
    return folder, [0, 58, 255, 36]


def cityscapes(root):
    ids, folder = stripes(7, 33, 4, 26), root / "cityscapes"
    save(folder / "leftImg8bit/val/ulm/ulm_000001_000019_leftImg8bit.png", picture(ids))
    save(folder / "gtFine/val/ulm/ulm_000001_000019_gtFine_labelIds.png", ids)
    save(folder / "gtFine/val/ulm/ulm_000001_000019_gtFine_color.png", picture(ids))
    return folder, [0, 18, 255, 13]


def ade20k(root):
    ids, folder = stripes(1, 150, 0, 13), root / "ADEChallengeData2016"
    save(folder / "images/validation/ADE_val_00000001.jpg", picture(ids))
    save(folder / "annotations/validation/ADE_val_00000001.png", ids)
    return folder, [0, 149, 255, 12]


def coco_object(root):
    folder = root / "coco"
    save(folder / "val2017/000000000001.jpg", picture(stripes(0, 1, 2, 3)))
    regions = [
        {"category_id": 18, "segmentation": [[24, 0, 36, 0, 36, 24, 24, 24]]},
        {"category_id": 90, "segmentation": [[12, 0, 36, 0, 36, 24, 12, 24]]},
        {"category_id": 1, "iscrowd": 1, "segmentation": {"size": [24, 48], "counts": [864, 288]}},
    ]
    content = {
        "images": [{"id": 1, "file_name": "000000000001.jpg", "height": 24, "width": 48}],
        "annotations": [region | {"image_id": 1} for region in regions],
    }
    save(folder / "annotations/instances_val2017.json", json.dumps(content))
    return folder, [0, 80, 17, 1]


def coco_stuff(root):
    """The photographs and the maps unpacked into one folder."""
    ids, folder = stripes(0, 181, 255, 156), root / "coco"
    save(folder / "val2017/000000000001.jpg", picture(ids))
    save(folder / "val2017/000000000001.png", ids)
    return folder, [9, 24, 255, 23]
