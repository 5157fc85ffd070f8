"""Each export, read back by a reader that isn't ours."""

import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import supervision
import yaml
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

import maviseg
from tests.exporting.folders import LABELS, NAMES, PIECES, write_masks, write_mixed_folder

pytestmark = pytest.mark.filterwarnings("ignore:the name .* belongs to other files")

# datumaro pins older versions of Pillow and pandas, so it has a folder and a process of its own.
DATUMARO = """
import json, sys, datumaro, numpy as np
dataset = datumaro.Dataset.import_from(sys.argv[1], "voc_segmentation")
names = [label.name for label in dataset.categories()[datumaro.AnnotationType.label]]
items = {}
for item in dataset:
    masks = [each for each in item.annotations if isinstance(each, datumaro.Mask)]
    labels = sum(each.image.astype(int) * each.label for each in masks)
    items[item.id] = np.asarray(labels).tolist(), sum(int(each.label > 0) for each in masks)
print(json.dumps([names, items]))
"""


def read_coco(path="out"):
    coco, found = COCO(path), {}
    for image in coco.imgs.values():
        labels = found[image["file_name"]] = np.zeros((image["height"], image["width"]), int)
        for annotation in coco.imgToAnns[image["id"]]:
            labels += coco.annToMask(annotation).astype(int) * annotation["category_id"]
    return [category["name"] for category in coco.cats.values()], found


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, labels in expected.items():
        assert np.array_equal(found[name], labels), name


def painted(dataset, first=1):
    return {
        Path(path).name: (detections.mask * (detections.class_id + first)[:, None, None]).sum(0)
        for path, _, detections in dataset
    }


@pytest.mark.parametrize(
    ("flags", "count"), [((), PIECES + 4), (["--run-lengths"], PIECES + 4), (["--per-class"], 5)]
)
def test_coco_equals_the_masks(export, flags, count):
    expected = write_mixed_folder()
    assert f"{count} annotations in 3 images" in export("coco", *flags)
    names, found = read_coco()
    assert names == list(NAMES[1:]) and Path("out").read_bytes().isascii()
    assert_same(found, expected)
    coco = COCO("out")
    for annotation in coco.anns.values():
        rows, columns = np.nonzero(coco.annToMask(annotation))
        assert annotation["area"] == len(rows) and annotation["iscrowd"] == 0
        assert isinstance(annotation["segmentation"], dict if "--run-lengths" in flags else list)
        assert annotation["bbox"] == [
            min(columns),
            min(rows),
            np.ptp(columns) + 1,
            np.ptp(rows) + 1,
        ]
    scoring = COCOeval(coco, coco.loadRes([a | {"score": 1} for a in coco.anns.values()]), "segm")
    for step in scoring.evaluate, scoring.accumulate, scoring.summarize:
        step()
    assert scoring.stats[0] == pytest.approx(1)


def test_supervision_reads_coco(export):
    write_masks({"a.jpg": (LABELS, NAMES)})
    export("coco", "--run-lengths")
    dataset = supervision.DetectionDataset.from_coco("photos", "out", force_masks=True)
    assert_same(painted(dataset), {"a.jpg": LABELS})


def test_yolo_keeps_holes_and_names(export):
    expected = write_mixed_folder()
    export("yolo")
    names = dict(enumerate(NAMES[1:]))
    description = yaml.safe_load(Path("out/data.yaml").read_text("utf-8"))
    assert description == {"train": "train.txt", "val": "val.txt", "names": names}
    assert len(Path("out/labels/a.txt").read_text().splitlines()) == PIECES
    assert Path("out/labels/é.1.txt").read_text() == ""
    for inner, name in ("", "a.jpg"), ("day 2", "a.PNG"):
        places = (f"out/{top}/{inner}" for top in ("images", "labels"))
        dataset = supervision.DetectionDataset.from_yolo(*places, "out/data.yaml", force_masks=True)
        detections = dataset.annotations[str(Path("out/images", inner, name))]
        labels = (detections.mask * (detections.class_id + 1)[:, None, None]).sum(0)
        assert dataset.classes == list(NAMES[1:])
        assert np.array_equal(labels, expected[Path(inner, name).as_posix()])


def test_cvat_equals_the_masks(export):
    expected = write_mixed_folder()
    export("cvat")
    archive = zipfile.ZipFile("out")
    rows = [line.split(":") for line in archive.read("labelmap.txt").decode().splitlines()[1:]]
    colours = np.array([row[1].split(",") for row in rows], int)
    assert [row[0] for row in rows] == list(NAMES) and len(np.unique(colours, axis=0)) == 4
    stems = archive.read("ImageSets/Segmentation/default.txt").decode().splitlines()
    assert stems == ["a", "day 2/a", "é.1"]
    for stem, labels in zip(stems, expected.values(), strict=True):
        picture = Image.open(archive.open(f"SegmentationClass/{stem}.png"))
        assert np.array_equal(picture, colours[labels])


@pytest.mark.skipif("MAVISEG_TEST_DATUMARO" not in os.environ, reason="run `make test-datumaro`")
def test_datumaro_reads_cvat(export):
    expected = {name.rpartition(".")[0]: each for name, each in write_mixed_folder().items()}
    many = np.arange(600).reshape(20, 30)
    write_masks({"many.png": (many, ("background", *map(str, range(1, 600))))})
    # It overflows on a class past 255 in a picture with few colours, so the small ones come first.
    Path("order.txt").write_text("\n".join([*NAMES[1:], *map(str, range(1, 600))]), "utf-8")
    assert "one for each class: many.png" in export("cvat", "--concepts-file", "order.txt")
    zipfile.ZipFile("out").extractall("unpacked")
    environment = os.environ | {"PYTHONPATH": os.environ["MAVISEG_TEST_DATUMARO"]}
    said = subprocess.check_output([sys.executable, "-c", DATUMARO, "unpacked"], env=environment)
    names, items = json.loads(said)
    assert names == [*NAMES, *map(str, range(1, 600))] and items["a"][1] == PIECES
    found = {name: labels or 0 * LABELS for name, (labels, _) in items.items()}
    assert_same(found, expected | {"many": many + 3 * (many > 0)})


@pytest.mark.parametrize("name", ["a:b", "#1"])
def test_a_name_that_cvat_cannot_hold(export, name):
    write_masks({"a.jpg": (LABELS, (*NAMES[:3], name))})
    assert f"can't hold the class {name!r}" in export("cvat", status=1)
    assert sorted(map(str, Path().iterdir())) == ["masks", "photos"]
    export("yolo")
    assert yaml.safe_load(Path("out/data.yaml").read_text("utf-8"))["names"][2] == name


def test_two_photographs_with_one_stem(export):
    write_masks({"a.jpg": (LABELS, NAMES), "a.png": (LABELS, NAMES)})
    for form in "yolo", "cvat":
        assert "without the suffix" in export(form, status=1)
    export("coco")
    assert list(read_coco()[1]) == ["a.jpg", "a.png"]


def test_specks_go_by_default_and_classes_can_be_left_out(export):
    labels = np.kron(LABELS, np.ones((4, 4), np.int32))
    labels[0, 0], labels[20, 20:23] = 3, 0
    write_masks({"a.jpg": (labels, NAMES)})
    said = export("coco", min_area=None)
    assert f"{PIECES} annotations" in said and "Removed 2 specks" in said
    assert_same(read_coco()[1], {"a.jpg": maviseg.remove_specks(labels)})
    export("coco", "--leave-out", "NO")
    assert read_coco()[0] == list(NAMES[2:])
    assert_same(read_coco()[1], {"a.jpg": (labels - 1).clip(0)})
    assert "no concept 'yes'" in export("coco", "--leave-out", "yes", status=1)
