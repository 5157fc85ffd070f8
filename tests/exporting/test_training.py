"""A YOLO export is what a trainer needs: every picture listed, labelled, and seen as we saw it."""

import json
import os
import subprocess
import sys
from pathlib import Path, PurePosixPath

import cv2
import numpy as np
import pytest
from PIL import Image, ImageCms, PngImagePlugin

from maviseg.exporting.split import split
from maviseg.io import images
from tests.exporting.test_objects import labelme

SECRET = "Flat 4, Secret Street"
ULTRALYTICS = """
import json, sys
from ultralytics.data.dataset import YOLODataset
from ultralytics.data.utils import check_det_dataset

data, found = check_det_dataset(sys.argv[1], autodownload=False), {}
for side in ("train", "val"):
    dataset = YOLODataset(data[side], data=data, task="segment", imgsz=96, augment=False)
    found[side] = {
        item["im_file"]: [item["cls"].flatten().tolist(), float((item["masks"] > 0).float().mean())]
        for item in map(dataset.__getitem__, range(len(dataset)))
    }
print(json.dumps([data["names"], found]))
"""


@pytest.fixture
def awkward(export, photo):
    """Photographs as people have them, each with a labelme file. Returns their paths."""
    photo, exif, turned, text = (
        photo.resize((96, 64)),
        Image.Exif(),
        Image.Exif(),
        PngImagePlugin.PngInfo(),
    )
    exif.get_ifd(0x8825)[28], turned[0x0112], turned[0x010E] = SECRET, 6, SECRET
    text.add_text("Location", SECRET)
    clear = photo.convert("RGBA")
    clear.putalpha(Image.linear_gradient("L").resize(photo.size))
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    files = {
        "images/a/gps.jpg": (
            photo,
            {"exif": exif, "comment": SECRET, "xmp": SECRET.encode(), "icc_profile": profile},
        ),
        "images/images/progressive.JPG": (photo, {"exif": exif, "progressive": True}),
        "preview.mpo": (photo, {"exif": exif, "save_all": True, "append_images": [photo]}),
        "turned.jpg": (photo.rotate(90, expand=True), {"exif": turned}),
        "print.jpg": (photo.convert("CMYK"), {}),
        "web.jfif": (photo, {}),
        "noted.png": (photo, {"pnginfo": text, "exif": exif}),
        "clear.png": (clear, {}),
        "twelve bits.png": (Image.fromarray(np.array(photo.convert("L"), np.uint16) * 16), {}),
        "old.gif": (photo, {}),
        "scan.tif": (photo, {"description": SECRET}),
        "two\nlines.ppm": (photo, {}),
    }
    for name, (picture, options) in files.items():
        (path := Path("masks", name)).parent.mkdir(parents=True, exist_ok=True)
        picture.save(path, **options)
        labelme(("no", [0, 0, 47, 31], None), stem=name.rpartition(".")[0], imagePath=path.name)
    with Path("masks/images/a/gps.jpg").open("ab") as file:
        file.write(SECRET.encode())  # as a phone appends a film
    return [Path("masks", name) for name in files]


def test_every_picture_is_listed_labelled_private_and_seen_alike(export, awkward):
    export("yolo")
    train, val = (Path(f"out/{side}.txt").read_text().splitlines() for side in ("train", "val"))
    assert train and val and len({*train, *val}) == len(train + val) == len(awkward)
    originals = {path.stem.replace("\n", "_"): path for path in awkward}
    for copy in (Path("out", line).resolve() for line in train + val):
        label = Path("/labels/".join(str(copy).rsplit("/images/", 1))).with_suffix(".txt")
        assert label.read_text().startswith("0 ") and copy.suffix.lower() in (".jpg", ".png")
        assert SECRET.encode() not in copy.read_bytes() and not Image.open(copy).getexif()
        seen, ours = cv2.imread(copy)[..., ::-1], np.array(images.read_image(originals[copy.stem]))
        assert np.abs(seen - ours.astype(int)).mean() < (
            3 if copy.stem in ("turned", "print") else 0.01
        )


@pytest.mark.skipif(
    "MAVISEG_TEST_ULTRALYTICS" not in os.environ, reason="run `make test-ultralytics`"
)
def test_ultralytics_loads_it(export, awkward, tmp_path):
    Image.new("RGB", (6, 4)).save("masks/tiny.png")
    labelme(("no", [0, 0, 2, 1], None), stem="tiny", imageWidth=6, imageHeight=4)
    export("yolo", out="images/set")
    environment = {
        "PYTHONPATH": os.environ["MAVISEG_TEST_ULTRALYTICS"],
        "YOLO_CONFIG_DIR": str(tmp_path),
    }
    command = [sys.executable, "-c", ULTRALYTICS, tmp_path / "images/set/data.yaml"]
    said = subprocess.check_output(command, env=os.environ | environment, text=True)
    names, found = json.loads(said.splitlines()[-1])
    assert names == {"0": "no"} and "corrupt JPEG" not in said
    assert found["val"] and len(found["train"] | found["val"]) == len(awkward) + 1
    assert found["train"].keys().isdisjoint(found["val"])
    for path, (classes, share) in (found["train"] | found["val"]).items():
        # A quarter of the picture, which is padded to a square.
        assert classes == [0] and (share == pytest.approx(1 / 6, abs=0.02) or "tiny" in path)


def test_the_split_is_stable_as_the_folder_grows():
    names = [PurePosixPath(f"{number}/frame.jpg") for number in range(1000)]
    few, many = split(names[:100], 0.2), split(names[::-1], 0.2)
    assert 170 < len(many["val"]) < 230 and len(many["val"] + many["train"]) == 1000
    assert all(set(few[side]) < set(many[side]) for side in few)
    assert set(many["val"]) < set(split(names, 0.3)["val"])


@pytest.mark.parametrize("share", [0.01, 0.99])
def test_neither_side_is_empty(share):
    assert sorted(map(len, split([*map(PurePosixPath, "ab")], share).values())) == [1, 1]


def test_a_split_that_folders_make_is_kept():
    names = [
        PurePosixPath(f"{side}/images/{n}.jpg")
        for side in ("train", "Valid", "test")
        for n in range(9)
    ]
    assert split(names, 0.2) == {"train": names[:9], "val": names[9:18], "test": names[18:]}
