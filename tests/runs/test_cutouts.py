"""`segment --cutout`, and whose files those are."""

import numpy as np
import pytest
from PIL import Image

import maviseg
from maviseg.io import provenance
from tests.runs.test_outputs import contents, names

CLICKS = "--click", "dog:20,30", "--click", "cat:70,50", "--background"
SET = ["a.json", "a.overlay.png", "a.png"]


def cut(segment, photos, *arguments):
    return segment(photos, *arguments, kind="dino")


def test_each_class_found_gets_the_librarys_cutout(segment, photos, tiny, cli, tmp_path):
    segmenter, out = maviseg.Segmenter(tiny("dino"), resolution=(64, 48)), tmp_path / "out"
    clicks = {"dog": [(20, 30)], "cat": [(70, 50)], "fox": []}
    result = segmenter(photos / "a.png", clicks=clicks, background=True)
    for flag in ("--cutout", "--crop"):
        assert "Segmented 1" in cut(
            segment, photos, *CLICKS, "--click", "fox:", flag, "--skip-done"
        )
        assert names(out) == ["a.1-dog.cut-out.png", "a.2-cat.cut-out.png", *SET]
        expected = result.cutout("cat", crop=flag == "--crop")
        assert np.array_equal(Image.open(out / "a.2-cat.cut-out.png"), expected)
    assert "1 were already done" in cut(
        segment, photos, *CLICKS, "--click", "fox:", flag, "--skip-done"
    )
    (out / "a.1-dog.cut-out.png").unlink()
    assert "Segmented 1" in cut(segment, photos, *CLICKS, "--click", "fox:", flag, "--skip-done")
    cli("export", out, "--format", "coco", "--out", tmp_path / "coco.json")


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("../../etc/x", "etc-x"),
        ("C:\\a.b*?", "C-a-b"),
        ("..", "class"),
        ("水" * 99, "水" * 13),
        ("बिल्ली", "बिल्ली"),
    ],
)
def test_a_name_chooses_no_path(name, hint, segment, photos, tmp_path):
    for _ in range(2):
        cut(segment, photos, "--click", f"{name}:20,30", "--cutout")
        assert names(tmp_path / "out") == [f"a.1-{hint}.cut-out.png", *SET]
    assert names(tmp_path) == ["in", "out"] and provenance.is_cutout_ending(
        provenance.cutout_ending(1, name)
    )


@pytest.mark.filterwarnings("default")
def test_outdated_cutouts_go_only_if_new_ones_are_made(segment, photos, tmp_path):
    cut(segment, photos, *CLICKS, "--cutout")
    for _ in range(2):
        assert "a.2-cat.cut-out.png is older" in cut(segment, photos, "--click", "dog:9,9")
    cut(segment, photos, "--click", "dog:9,9", "--cutout")
    assert names(tmp_path / "out") == ["a.1-dog.cut-out.png", *SET]


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("again", ["dog", "fox"])
def test_a_cutout_that_was_retouched_survives(again, segment, photos, tmp_path):
    cut(segment, photos, "--click", "dog:9,9", "--cutout")
    Image.open(path := tmp_path / "out/a.1-dog.cut-out.png").rotate(180).save(path)
    before = contents(tmp_path)[path]
    output = cut(segment, photos, "--click", f"{again}:9,9", "--cutout")
    assert path.read_bytes() == before and (f"replaces: {path}" in output) == (again == "dog")


@pytest.mark.parametrize(
    ("name", "orientation", "dpi"), [("b.png", 1, (300, 150)), ("b.jpg", 6, (150, 300))]
)
def test_a_cut_out_keeps_the_photographs_dpi(
    name, orientation, dpi, segment, tiny, photo, tmp_path
):
    (exif := Image.Exif())[0x0112] = orientation
    photo.save(path := tmp_path / name, dpi=(300, 150), exif=exif)
    segment(path, "--click", "dog:20,20", "--crop", kind="dino")
    result = maviseg.Segmenter(tiny("dino")).prepare(path)(clicks={"dog": [(20, 20)]})
    result.cutout("dog", crop=True).save(tmp_path / "saved.png")
    for each in ("out/b.1-dog.cut-out.png", "saved.png"):
        assert Image.open(tmp_path / each).info["dpi"] == pytest.approx(dpi, abs=0.1)
