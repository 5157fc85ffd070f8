"""Every form of a mask gives the same labels, and what is wrong is said with the file's name."""

import base64
import io
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageFilter, ImageOps
from pycocotools import mask as rle

from maviseg.io import drawing
from maviseg.masks.class_list import ClassList
from maviseg.masks.truth import labelled_photographs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NAMES = "background", "car", "car door"
COLOURS = np.array([(0, 0, 0), (64, 0, 128), (200, 130, 7)], np.uint8)
LABELS = np.zeros((40, 60), np.uint8)
LABELS[5:20, 10:30], LABELS[22:36, 35:55] = 1, 2


@pytest.fixture(autouse=True)
def _a_photograph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("images", "masks"):
        Path(name).mkdir()
    Image.new("RGB", (60, 40)).save("images/a.jpg")


def read(classes=NAMES, background=None, photographs="images", masks="masks"):
    pairs, truth = labelled_photographs(
        [Path(photographs)], Path(masks), ClassList.of(classes), background
    )
    return truth.classes, *(truth.labels(mask) for mask in pairs.values())


def check(expected=LABELS, names=NAMES, **how):
    classes, labels = read(**how)
    assert classes == names and np.array_equal(labels, expected)


def indexed(labels, colours):
    picture = Image.fromarray(labels)
    picture.putpalette(np.asarray(colours, np.uint8).tobytes().ljust(768, b"\0"))
    return picture


def save(pixels, name="a.png", **options):
    picture = Image.fromarray(pixels) if isinstance(pixels, np.ndarray) else pixels
    picture.save(Path("masks", name), **options)


NUMBERED = {
    "grey": Image.fromarray,
    "palette": lambda labels: indexed(labels, COLOURS),
    "16 bits": lambda labels: Image.fromarray(labels.astype(np.uint16)),
    "grey as RGB": lambda labels: Image.fromarray(labels).convert("RGB"),
    "grey with opacity": lambda labels: Image.fromarray(labels).convert("LA"),
    "shrunk": lambda labels: indexed(
        np.where(labels == 255, 0, 3 - labels).astype(np.uint8), [[n] * 3 for n in (255, 2, 1, 0)]
    ),
}


@pytest.mark.parametrize("form", NUMBERED)
def test_class_numbers_with_void(form):
    labels = LABELS.copy()
    labels[0] = 255
    save(NUMBERED[form](labels))
    check(np.where(labels == 255, -1, labels.astype(int)))


@pytest.mark.parametrize(
    "name", ["A.PNG", "a.tif", "a.bmp", "a_mask.png", "a.mask.png", "a.jpg.png", "x/a.png"]
)
def test_names_that_pair(name):
    Path("masks/x").mkdir()
    save(LABELS, name)
    check()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1: car\n2: car door", (0, 1, 2)),
        ("id,name\n26,car door\n7,car", (0, 7, 26)),
        ("id,name\n3.0,car\n4.0,car door", (0, 3, 4)),
    ],
)
def test_a_lists_own_ids_count(text, values):
    Path("classes.csv").write_text(text)
    save(np.array(values, np.uint8)[LABELS])
    check(classes=Path("classes.csv"))


def test_a_list_without_the_background():
    save(LABELS)
    with pytest.raises(ValueError, match=r"a\.png.*value 2.*--background"):
        read(NAMES[1:])
    check(classes=NAMES[1:], background=True)
    check(LABELS.astype(int) - 1, NAMES[1:], background=False)


TABLES = {
    "cvat.txt": "# label:color_rgb:parts:actions\nbackground:0,0,0::\n"
    "car:64,0,128::\ncar door:200,130,7::",
    "camvid.txt": "64 0 128\tcar\r\n200 130 7\tcar door\r\n",
    "hex.txt": "car #400080\ncar door #C88207",
    "dict.csv": "name,r,g,b\nbackground,0,0,0\ncar,64,0,128\ncar door,200,130,7",
    "ids.csv": "id;name;blue;green;red\n0;background;0;0;0\n1;car;128;0;64\n2;car door;7;130;200",
    "pandas.csv": "g,b,name,r,id\n0.0,128.0,car,64.0,1.0\n130.0,7.0,car door,200.0,2.0",
    "hex first.csv": "color,name\n#400080,car\n#c88207,car door",
    "rgba.csv": "name,r,g,b,a\ncar,64,0,128,255\ncar door,200,130,7,255",
    "map.json": '{"car": [64, 0, 128], "car door": "#c88207"}',
    "map.yaml": "car: [64, 0, 128]\ncar door: [200, 130, 7]",
    "records.json": '{"labels": [{"name": "car", "color": "#400080"}, '
    '{"name": "car door", "color": [200, 130, 7]}]}',
}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("mode", ["RGB", "RGBA", "P"])
def test_colours_with_a_table(table, mode):
    Path(table).write_text(TABLES[table], "utf-16" if "camvid" in table else "utf-8")
    save(indexed(2 - LABELS, COLOURS[::-1]).convert(mode))
    check(classes=Path(table))


def test_colours_that_are_no_class():
    table, pixels = dict(zip(NAMES, COLOURS.tolist(), strict=True)), COLOURS[LABELS]
    save(pixels)
    with pytest.raises(ValueError, match=r"a\.png.* in colour"):
        read()
    pixels[4, 10:30] = 32, 0, 64
    save(pixels)
    with pytest.warns(UserWarning, match=r"a\.png has 20 pixels .*#200040"):
        check(np.where(pixels[..., 0] == 32, -1, LABELS.astype(int)), classes=table)
    pixels[30:38, :8] = 1, 200, 3
    save(pixels)
    with pytest.raises(ValueError, match=r"a\.png: it has the colours #01c803"):
        read(table)


def test_the_gaps_in_a_labelled_scene_are_void():
    labels = np.where(LABELS == 2, 2, 1)
    labels[:2] = 0
    save(COLOURS[labels])
    table = dict(zip(NAMES[1:], COLOURS[1:].tolist(), strict=True))
    with pytest.warns(UserWarning, match=r"5.0%.*no class"):
        check(labels - 1, NAMES[1:], classes=table)
    check(labels, classes=table, background=True)


def on_a_clear_layer(inside):
    picture = Image.new("RGBA", inside.shape[::-1], "black")
    picture.putalpha(Image.fromarray(inside).convert("L"))
    return picture


BINARY = {
    "1 bit": Image.fromarray,
    "0 and 1": lambda inside: inside.astype(np.uint8),
    "0 and 255": lambda inside: inside.astype(np.uint8) * 255,
    "RGB": lambda inside: Image.fromarray(inside).convert("RGB"),
    "white first": lambda inside: indexed((~inside).astype(np.uint8), [[255] * 3, [0] * 3]),
    "soft": lambda inside: Image.fromarray(inside).convert("L").filter(ImageFilter.SMOOTH),
    "clear": on_a_clear_layer,
}


@pytest.mark.parametrize("form", BINARY)
@pytest.mark.parametrize("classes", [["car"], ["background", "car"], None])
def test_black_and_white(form, classes):
    save(BINARY[form](LABELS == 1))
    check(LABELS == 1, ("background", "car" if classes else "object"), classes=classes)


def test_black_and_white_as_a_jpeg():
    save((LABELS == 1).astype(np.uint8) * 255, "a.jpeg", quality=80)
    check(LABELS == 1, NAMES[:2], classes=["car"])


def test_255_is_void_where_another_mask_counts_from_one():
    Image.new("RGB", (60, 40)).save("images/b.jpg")
    save((LABELS == 1).astype(np.uint8) * 255)
    save(np.array([0, 1, 255], np.uint8)[LABELS], "b.png")
    _, first, second = read(["car"])
    assert np.array_equal(first, -(LABELS == 1).astype(int))
    assert np.array_equal(second, np.array([0, 1, -1])[LABELS])


EDITORS = {
    "keeps the palette": lambda picture: picture,
    "saves colours": lambda picture: picture.convert("RGBA"),
    "makes a new palette": lambda picture: picture.remap_palette([2, 0, 1]),
    "shifts colours": lambda picture: picture.convert("RGB").point(lambda v: abs(v - 2)),
}


@pytest.mark.parametrize("editor", EDITORS)
def test_our_own_masks_corrected(editor, segment):
    segment("images", "--concepts", "car, car door", "--background", out="masks")
    save(EDITORS[editor](drawing.indexed_mask(LABELS, NAMES)))
    check(classes=None)
    check(classes=NAMES[1:])
    if editor != "shifts colours":
        Path("masks/a.json").unlink()
        check(classes=NAMES[1:])


def coco(regions, **more):
    categories = [{"id": 9, "name": "car door"}, {"id": 3, "name": "car"}]
    images = [{"id": 5, "file_name": "C:\\photos\\A.JPG", "width": 60, "height": 40}]
    annotations = [{"image_id": 5, "category_id": k, "segmentation": shape} for k, shape in regions]
    content = {"images": images, "annotations": annotations, "categories": categories} | more
    Path("masks/all.json").write_text(json.dumps(content), "utf-8-sig")


@pytest.mark.parametrize("masks", ["masks", "masks/all.json"])
def test_coco(masks):
    runs = rle.encode(np.asfortranarray(LABELS == 2))
    coco([(3, [[10, 5, 30, 5, 30, 20, 10, 20]]), (9, runs | {"counts": runs["counts"].decode()})])
    check(classes=None, masks=masks)
    with pytest.warns(UserWarning, match=r"taken for background.*car door in .*A\.JPG in"):
        check(LABELS == 1, NAMES[:2], classes=["car"], masks=masks)


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ((4, [[1, 1, 9, 1, 9, 9]]), "the category 4"),
        ((3, []), "a box with no outline"),
        ((3, {"size": [40, 60], "counts": [5, 5]}), "run lengths don't fit"),
        ((3, {"size": [4, 6], "counts": [24]}), "a region is 6×4"),
        ((3, [[1, 1, 1e9, 1, 9, 9]]), "far outside"),
    ],
)
def test_damaged_coco(region, cause):
    coco([region])
    with pytest.raises(ValueError, match=rf"all\.json: .*{cause}"):
        read()


def test_labelme_beside_its_photograph():
    Image.new("L", (20, 14), 1).save(patch := io.BytesIO(), "PNG")
    shapes = [
        ("car", "polygon", [[10, 5], [29, 5], [29, 30], [10, 30]], None),
        ("_background_", "rectangle", [[29, 30], [10, 20]], None),
        ("Car Door", "mask", [[35, 22], [54, 35]], base64.b64encode(patch.getvalue()).decode()),
        ("__ignore__", "circle", [[0, 39], [0, 39.1]], None),
        ("car", "point", [[1, 1]], None),
    ]
    records = [dict(zip(("label", "shape_type", "points", "mask"), s, strict=True)) for s in shapes]
    content = {"shapes": records, "imagePath": "a.jpg", "imageWidth": 60, "imageHeight": 40}
    Path("images/a.json").write_text(json.dumps(content))
    expected = LABELS.astype(int)
    with pytest.warns(UserWarning, match=r"a\.json.*points.*car"):
        classes, labels = read("__ignore__\n_background_\ncar\ncar door", masks="images")
    assert classes == NAMES and labels[39, 0] == -1
    assert np.array_equal(labels[:38], expected[:38])


@pytest.mark.parametrize("orientation", [5, 6, 7, 8])
def test_a_mask_of_a_rotated_photograph_upright_or_as_stored(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.new("RGB", (60, 40)).save("images/a.jpg", exif=exif)
    save(LABELS, exif=exif)
    expected = np.array(ImageOps.exif_transpose(Image.open("masks/a.png")))
    check(expected)
    for pixels in LABELS, expected:
        save(pixels)
        check(expected)


@pytest.mark.parametrize(
    ("photographs", "masks", "name"),
    [
        ("images", "images", "images/a.png"),
        ("images", "images", "images/a_L.png"),
        (".", "masks", "masks/a.png"),
        ("images", ".", "masks/a.png"),
    ],
)
def test_masks_among_the_photographs(photographs, masks, name):
    Image.fromarray(LABELS).save(name)
    check(photographs=photographs, masks=masks)


def test_photographs_with_one_name_pair_by_their_folders():
    Path("images/a.jpg").unlink()
    for number, day in enumerate(("monday", "tuesday")):
        for top in ("images", "masks"):
            Path(top, day).mkdir()
        Image.new("RGB", (60, 40)).save(f"images/{day}/a.jpg")
        save(np.roll(LABELS, number), f"{day}/a.png")
    assert np.array_equal(read()[1:], [LABELS, np.roll(LABELS, 1)])
    Path("masks/monday/a.png").unlink()
    with pytest.warns(UserWarning, match="no mask for them: images/monday/a.jpg"):
        check(np.roll(LABELS, 1))
    Path("masks/tuesday/a.png").rename("masks/a.png")
    with pytest.raises(ValueError, match=r"could be for images/monday/a\.jpg or images/tuesday"):
        read()


def test_every_fault_is_reported_at_once():
    for name in "bcd":
        Image.new("RGB", (60, 40)).save(f"images/{name}.jpg")
    save(LABELS[:20], "a.png")
    save(LABELS * 7, "b.png")
    Path("masks/c.png").write_text("not a picture")
    save(LABELS, "e.png")
    with pytest.warns(UserWarning) as caught, pytest.raises(ValueError) as error:
        read()
    assert str(error.value).splitlines() == [
        "masks/a.png is 60×20, but images/a.jpg is 60×40",
        "masks/b.png: it has the values 7, 14, but the class list numbers its classes from 0 to 2, "
        "and void is 255",
        "masks/c.png: it is not a picture that Pillow reads",
    ]
    assert [str(each.message).split(": ")[1] for each in caught] == ["images/d.jpg", "masks/e.png"]


@pytest.mark.parametrize("values", [(0, 1, 77), (0, 128, 255), (0, 2, 255)])
def test_other_values_are_not_taken_for_black_or_white(values):
    save(np.array(values, np.uint8)[LABELS])
    with pytest.raises(ValueError, match=r"a\.png: it has the value"):
        read(["car"])


def test_a_class_with_no_pixels_keeps_its_number():
    save(LABELS)
    with pytest.warns(UserWarning, match=r"no pixels in masks/a\.png: bus"):
        check(names=(*NAMES, "bus"), classes=[*NAMES, "bus"])
    save(np.full_like(LABELS, 255))
    with pytest.raises(ValueError, match="no class has any pixels"):
        read()


def test_numbers_in_one_channel_are_not_taken_for_black():
    save(np.pad((LABELS == 1)[..., None], ((0, 0), (0, 0), (0, 2))).astype(np.uint8))
    with pytest.raises(ValueError, match="it is in colour"):
        read(["car"])
