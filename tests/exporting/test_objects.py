"""Other tools' annotations keep their objects and their numbers, or say what is wrong."""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import supervision
import yaml
from PIL import Image, ImageOps
from pycocotools import mask as rle
from pycocotools.coco import COCO

from tests.exporting.folders import LABELS, NAMES, PIECES, write_masks
from tests.exporting.test_formats import read_coco

CATEGORIES = [{"id": 18, "name": "barrel"}, {"id": 3, "name": "crate"}]


def box(left, top, right, bottom):
    return [left, top, right, top, right, bottom, left, bottom]


def runs(*corners):
    return rle.frPyObjects([box(*corners)], 64, 96)[0]["counts"].decode()


def write(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps(content))


def coco(*annotations, path="masks/all.json", image=None, **more):
    usual = {"image_id": 1, "category_id": 3, "segmentation": [box(10, 10, 40, 40)]}
    images = [{"id": 1, "file_name": "yard.png", "width": 96, "height": 64} | (image or {})]
    listed = [usual | each for each in annotations]
    write(path, {"images": images, "categories": CATEGORIES, "annotations": listed} | more)


def labelme(*shapes, stem="yard", **more):
    listed = [
        {
            "label": label,
            "shape_type": "rectangle",
            "points": [corners[:2], corners[2:]],
            "group_id": group,
        }
        for label, corners, group in shapes
    ]
    content = {"shapes": listed, "imagePath": f"{stem}.png", "imageWidth": 96, "imageHeight": 64}
    write(f"masks/{stem}.json", content | more)


def objects(path="out"):
    found = COCO(path)
    return [
        (found.cats[a["category_id"]]["name"], a["bbox"], int(found.annToMask(a).sum()))
        for a in found.anns.values()
    ]


def photograph(path="masks/yard.png", size=(96, 64), **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.new("RGB", size, "teal").save(path, **options)


def test_cocos_overlaps_ids_scores_and_crowds_survive(export):
    crowd = {"segmentation": {"size": [64, 96], "counts": runs(50, 0, 60, 64)}, "iscrowd": 1}
    coco(
        {"score": 0.25},
        {"segmentation": [box(20, 20, 50, 50)]},
        {"segmentation": [box(12, 12, 13, 13)], "category_id": 18},
        crowd,
    )
    export("coco", min_area=None)
    assert [area for *_, area in objects()] == [900, 900, 1, 640]
    found = [(a["category_id"], a["iscrowd"], a.get("score")) for a in COCO("out").anns.values()]
    assert found == [(3, 0, 0.25), (3, 0, None), (18, 0, None), (3, 1, None)]
    assert "has no crowds" in export("yolo", out="yolo")
    assert [line[0] for line in Path("yolo/labels/yard.txt").read_text().splitlines()] == [*"001"]
    assert "lie under others" in export("cvat", out="cvat.zip")


def test_run_lengths_that_a_tool_has_flagged_are_no_crowd(export):
    inside = np.zeros((1, 64, 96), bool)
    inside[0, :9, :9] = inside[0, 20:29, :9] = True
    found = supervision.Detections(np.array([[0, 0, 9, 29.0]]), inside, class_id=np.array([0]))
    photograph("shed.png")
    dataset = supervision.DetectionDataset(["crate"], ["shed.png"], {"shed.png": found})
    dataset.as_coco(annotations_path="masks/supervision.json")
    assert COCO("masks/supervision.json").anns[1]["iscrowd"]
    brushed = {"size": [64, 96], "counts": runs(1, 1, 9, 9)}
    coco({"segmentation": brushed, "iscrowd": 1, "attributes": {"occluded": False}})
    export("coco")
    assert [each["iscrowd"] for each in COCO("out").anns.values()] == [0, 0]


@pytest.mark.parametrize(
    "form",
    [
        {"segmentation": [{"size": [64, 96], "counts": runs(10, 10, 40, 40)}]},
        {"segmentation": box(10, 10, 40, 40)},
        {"segmentation": [[10, 10], [40, 10], [40, 40], [10, 40]]},
        {"segmentation": [[[10, 10], [40, 10], [40, 40], [10, 40]]]},
        {"segmentation": [box(10 / 96, 10 / 64, 40 / 96, 40 / 64)]},
        {"segmentation": [box(10, 10, 25, 40), [], box(25, 10, 40, 40)]},
        {"image_id": "1", "category_id": 3.0},
    ],
)
@pytest.mark.parametrize("size", [{}, {"width": 96.0, "height": "64"}, {"width": None}])
def test_forms_of_one_annotation(export, form, size):
    coco(form, image=size)
    photograph()
    write("masks/captions.json", {"images": [{"id": 1}], "annotations": [{"caption": "A yard"}]})
    coco({}, path="masks/keypoints.json", categories=[{"id": 3, "name": "x", "keypoints": ["a"]}])
    assert "warning" not in export("coco")
    assert objects() == [("crate", [10, 10, 30, 30], 900)]


def test_one_run_lists_every_bad_file_in_plain_words(export):
    bad = {
        "short": (
            {"segmentation": {"size": [64, 96], "counts": runs(1, 1, 9, 9)[:-4]}},
            {},
            "run lengths don't fit",
        ),
        "box": ({"segmentation": [[]]}, {}, "a box with no outline"),
        "stray": ({"image_id": 7}, {}, "image_id 7, which no image has"),
        "twice": ({}, {"images": [{"id": 1}, {"id": "1"}]}, "several images have the id 1"),
        "odd": ({"segmentation": [[1, 1, 9, 1, 9, 9, 4]]}, {}, "odd number"),
        "nameless": ({}, {"categories": [{"id": 3, "name": ""}]}, "no name"),
        "coloured": ({}, {"categories": [{"id": 3, "name": "\x1b[32mcrate"}]}, "control character"),
        "bare": ({}, {"categories": [{"id": 3}]}, "the field 'name' is missing"),
        "panoptic": ({"segments_info": []}, {}, "panoptic"),
    }
    for name, (annotation, more, _) in bad.items():
        coco(annotation, path=f"masks/{name}.json", image={"file_name": f"{name}.png"}, **more)
    labelme(("crate", [1, 1, 9, 9], None), stem="sizeless", imageWidth=None)
    Path("masks/cut.json").write_text("{")
    lines = " ".join(export("coco", status=1).split()).split("masks/")
    for name, (*_, cause) in (bad | {"sizeless": ["--images"], "cut": ["not JSON"]}).items():
        assert any(line.startswith(f"{name}.json") and cause in line for line in lines), name
    assert not any("Error(" in line for line in lines) and not Path("out").exists()


def test_an_outline_with_no_pixel_is_reported(export):
    coco({}, {"id": 77, "segmentation": [[3, 3, 9, 9]]})
    assert "cover no pixels, and are left out: crate (annotation 77)" in export("coco")


def test_labelmes_groups_overlaps_and_holes(export):
    labelme(
        ("bus", [0, 0, 9, 9], 1),
        ("bus", [5, 5, 14, 14], None),
        ("bus", [30, 0, 39, 9], 1),
        ("van", [50, 0, 59, 9], 1),
        ("_background_", [52, 2, 53, 3], None),
        ("van", [70, 70, 70, 70], None),
        ("van", [70, 60, 70, 60], None),
    )
    assert "cover no pixels" in export("coco", min_area=50)
    expected = [
        ("bus", [5, 5, 10, 10], 100),
        ("bus", [0, 0, 40, 10], 200),
        ("van", [50, 0, 10, 10], 96),
    ]
    assert objects() == [*expected, ("van", [70, 60, 1, 1], 1)]


@pytest.mark.parametrize("orientation", [5, 6, 7, 8])
def test_objects_drawn_on_the_stored_picture_are_turned_with_it(export, orientation):
    (exif := Image.Exif())[0x0112] = orientation
    stored = np.zeros((64, 96), np.uint8)
    stored[3:10, 5:40], stored[10:30, 5:8] = 1, 1
    Image.fromarray(stored).save("masks.png", exif=exif)
    photograph(exif=exif)
    labelme(("bus", [5, 3, 39, 9], 1), ("bus", [5, 10, 7, 29], 1))
    export("coco")
    assert np.array_equal(
        read_coco()[1]["yard.png"], ImageOps.exif_transpose(Image.open("masks.png"))
    )


def test_labelmes_image_path_is_followed(export):
    photograph("photos/other name.png")
    labelme(("bus", [0, 0, 9, 9], None), imagePath="..\\photos\\other name.png", imageHeight=None)
    export("yolo")
    assert Path("out/images/other name.png").exists() and Path("out/labels/other name.txt").exists()
    Path("photos/other name.png").rename("photos/yard.png")
    export("coco", "--images", "photos", out="renamed.json")
    assert list(read_coco("renamed.json")[1]) == ["yard.png"]


def test_only_the_models_own_mask_loses_specks_unasked(export):
    labels = np.zeros((300, 400), np.int32)
    labels[10::30, 10::40] = 1
    write_masks({"a.jpg": (labels, NAMES)})
    assert "Removed 100 specks" in export("coco", min_area=None)
    Image.open("masks/a.png").convert("RGB").save("masks/a.png")
    assert "100 annotations" in export("coco", min_area=None)
    Path("masks/a.json").unlink()
    Path("classes.txt").write_text("\n".join(NAMES), "utf-8")
    flags = "--images", "photos", "--concepts-file", "classes.txt"
    assert "100 annotations" in export("coco", *flags, min_area=None)
    assert "Removed 100 specks" in export("coco", *flags, min_area="0.02%")


def test_class_numbers_depend_on_no_photograph(export):
    def names():
        said = export("yolo", "--no-copy-images")
        return list(
            yaml.safe_load(Path("out/data.yaml").read_text("utf-8"))["names"].values()
        ), said

    labelme(("van", [0, 0, 9, 9], None), ("Bus", [0, 0, 9, 9], None), stem="b")
    first, said = names()
    labelme(("bus", [0, 0, 9, 9], None), stem="a")
    assert first == names()[0] == ["Bus", "van"] and "--concepts-file" in said
    shutil.rmtree("masks")
    write_masks({"z.jpg": (0 * LABELS, ("background", "van", "bus"))})
    assert names()[0] == ["van", "bus"] and "--concepts-file" not in names()[1]
    write_masks({"a.jpg": (LABELS, ("background", "ant", "bus", "van"))})
    Image.open("masks/a.png").convert("RGB").save("masks/a.png")
    assert names()[0] == ["van", "bus", "ant"]


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("7: crate\n2: barrel", {"crate": 7, "barrel": 2}),
        ("0: barrel\n1: crate", {"barrel": 1, "crate": 2}),
    ],
)
def test_a_class_lists_ids_rule(export, text, ids):
    coco({})
    Path("classes.txt").write_text(text)
    assert "renumbered" in export("coco", "--concepts-file", "classes.txt")
    assert {each["name"]: each["id"] for each in COCO("out").cats.values()} == ids


@pytest.mark.parametrize("form", ["coco", "cvat", "cvat, unpacked", "yolo", "yolo's labels"])
def test_what_is_written_is_read(export, cli, form):
    write_masks({"x/a.jpg": (LABELS, NAMES), "b.jpg": (0 * LABELS, NAMES)})
    export("coco", out="direct.json")
    export(form[:4])
    if form == "cvat, unpacked":
        zipfile.ZipFile("out").extractall("task")
    source = {"cvat, unpacked": "task", "yolo's labels": "out/labels"}.get(form, "out")
    flags = ["--images", "photos"] * form.startswith("cvat")
    said = cli("export", source, "--format", "coco", "--out", "back.json", *flags)
    assert sorted(objects("back.json")) == sorted(objects("direct.json")) and "warning" not in said
    assert f"{PIECES} annotations in 2 images" in said
    assert COCO("back.json").cats == COCO("direct.json").cats


def test_cvats_touching_objects_stay_apart(export, cli):
    coco(
        {},
        {"segmentation": [box(40, 10, 60, 40)]},
        {"segmentation": [box(0, 0, 2, 2), box(9, 60, 11, 62)]},
    )
    photograph("photos/yard.png")
    export("cvat", out="task.zip")
    cli("export", "task.zip", "--images", "photos", "--format", "coco", "--out", "out")
    assert sorted(area for *_, area in objects()) == [8, 600, 900]
