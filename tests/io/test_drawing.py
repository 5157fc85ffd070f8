import io

import numpy as np
import pytest
from PIL import Image, ImageFont

import maviseg
from maviseg.io import drawing, provenance


def test_mask_keeps_labels_past_256_classes():
    labels = np.arange(1000, dtype=np.int32).reshape(20, 50)
    content = provenance.png_bytes(
        drawing.indexed_mask(labels, list(map(str, range(1000)))), "mask"
    )
    assert np.array_equal(Image.open(io.BytesIO(content)), labels)


def test_legend_of_150_classes_goes_by_area_and_stays_small():
    labels = np.sqrt(np.arange(375 * 500) * 0.12).astype(np.int32).reshape(375, 500)
    names = tuple(f"class number {label}" for label in range(150))
    result = maviseg.Segmentation(names, labels, np.zeros((1, 1, 150)))
    overlay = Image.open(io.BytesIO(result._repr_png_()))
    assert overlay.width == 500 and 375 < overlay.height <= 1.2 * 375
    *shown, last = drawing.legend_entries(result.mask(), names, drawing.by_area(labels), 12)
    assert [entry[3] for entry in shown[:3]] == [149, 148, 147] and last[
        2
    ] == f"+{150 - len(shown)} more"


def test_colours_look_different():
    looks = drawing._oklab(drawing.palette(list("abcdefghijklmnopqrst")).astype(float))
    distances = np.linalg.norm(looks[:, None] - looks, axis=2) + np.eye(20)
    assert distances.min() > 0.1  # five times what the eye can just tell apart


@pytest.mark.parametrize(
    ("font", "text"), [("DejaVuSans.ttf", "жя"), ("NotoSansCJK-Regular.ttc", "犬猫")]
)
def test_names_in_other_scripts(font, text):
    try:
        ImageFont.truetype(font)
    except OSError:
        pytest.skip(f"needs {font}")
    first, second = map(drawing.font_for(text, 20).getmask, text)
    assert bytes(first) != bytes(second)


def test_panels_stand_side_by_side_under_their_captions():
    red, blue = (Image.new("RGB", (60, 20), colour) for colour in ("red", "blue"))
    sheet = np.array(drawing.side_by_side({"One": red, "Two": blue}))
    assert np.array_equal(sheet[-20:, :60], red) and np.array_equal(sheet[-20:, -60:], blue)
    assert (sheet[:, 60:-60] == 255).all()
    assert sheet[:-20, :60].min() < 50 and sheet[:-20, -60:].min() < 50


def test_256_classes_still_make_a_palette_image():
    mask = drawing.indexed_mask(np.array([[0, 255]]), list(map(str, range(256))))
    assert mask.mode == "P" and np.array(mask).tolist() == [[0, 255]]
