"""A person's work outranks the model's, through reruns, exports and banks."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, PngImagePlugin

import maviseg
from maviseg.io import drawing, images, provenance
from maviseg.io.digests import digest_of_pixels
from tests.exporting.test_formats import read_coco
from tests.runs.test_outputs import contents

WORDS, CLASSES = ("--concepts", "dog, cat", "--background"), ("background", "dog", "cat")
CLICKS = "--click", "dog:20,20", "--click", "background:80,60"
PAINTED = np.zeros((67, 90), np.int32)
PAINTED[10:40, 20:60], PAINTED[60, 80] = 2, 1


@pytest.fixture(autouse=True)
def _two_photographs(photo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    photo.save("photos/a.jpg")
    photo.rotate(180).save("photos/b.jpg")


@pytest.fixture
def run(segment):
    return lambda *flags, out="masks": segment("photos", *WORDS, *flags, out=out)


@pytest.fixture
def exported(cli):
    def export(*flags, masks="masks"):
        said = cli("export", masks, "--format", "coco", "--out", "out.json", "--overwrite", *flags)
        return said, read_coco("out.json")[1]

    return export


def paint(path, labels=PAINTED):
    """As an editor saves it, or under the app's name as the app does."""
    mask = drawing.indexed_mask(labels, CLASSES)
    if ".mask" in path:
        digests = {"pixels": digest_of_pixels(images.read_image("photos/a.jpg"))}
        fields = {"labels": CLASSES, "digests": digests}
        Path(path).write_bytes(provenance.png_bytes(mask, "mask", labels=fields))
    else:
        mask.convert("RGB").save(path)
    os.utime(path, (0, 0))  # its age must make no difference


@pytest.mark.parametrize(
    "name", ["a.png", "a.tif", "A.BMP", "a.mask.png", "a.mask (1).png", "a_mask.png"]
)
@pytest.mark.parametrize("out", ["masks", "photos"])
def test_a_correction_counts_as_done_and_is_what_is_used(name, out, run, exported, tiny):
    run(out=out)
    paint(f"{out}/{name}")
    before = contents(Path(out))
    assert "2 were already done" in run("--skip-done", out=out)
    assert "Kept 1" in run(out=out) and contents(Path(out)) == before
    for flags in ((), ("--images", "photos")):
        said, found = exported(*flags, masks=out)
        assert np.array_equal(found["a.jpg"], PAINTED) and len(found) == 2 and "warning" not in said
    dino = maviseg.Segmenter(tiny("dino"))
    banks = (
        maviseg.harvest(["photos/a.jpg"], dino, CLASSES, masks=m)
        for m in ([f"{out}/a.json"], [PAINTED])
    )
    assert np.array_equal(*(bank.sums for bank in banks))


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.mask.png"])
def test_overwrite_overrules_a_correction_until_it_is_changed_again(name, run, exported):
    run()
    models = exported()[1]["a.jpg"]
    paint(f"masks/{name}")
    assert "Segmented 2 of 2" in run("--overwrite") and "Segmented 2 of 2" in run()
    assert np.array_equal(exported()[1]["a.jpg"], models) and Path("masks", name).exists()
    paint(f"masks/{name}", PAINTED[::-1])
    assert np.array_equal(exported()[1]["a.jpg"], PAINTED[::-1])


def test_two_corrections_must_agree(run, exported, cli):
    run()
    paint("masks/a.png")
    paint("masks/a.tif")
    assert np.array_equal(exported()[1]["a.jpg"], PAINTED)
    paint("masks/a.tif", PAINTED[::-1])
    said = cli("export", "masks", "--format", "coco", "--out", "x.json", status=1)
    assert "masks/a.png, masks/a.tif are different corrections" in said


def test_only_more_clicks_replace_a_mask_made_with_clicks(run, segment):
    def click(*more, where="photos/a.jpg"):
        return segment(where, *CLICKS, *more, kind="dino", out="masks")

    run()
    click()
    first = Path("masks/a.png").read_bytes()
    assert all("Kept 1" in said for said in (run(), run("--skip-done"), click(where="photos")))
    assert "Segmented 1 of 2" in run()  # the same pixels in every photograph are nobody's own
    assert Path("masks/a.png").read_bytes() == first and len(contents(Path("masks"))) == 6
    assert "Segmented 1 of 1" in click("--click", "cat:70,10")
    paint("masks/a.png")
    assert "Kept 1" in click() and "Segmented 2 of 2" in run("--overwrite")


def test_an_earlier_releases_second_mask_gives_way_to_the_corrected_one(run, exported):
    run()
    for path in Path("masks").glob("a.*"):
        shutil.copy(path, path.with_name(path.name.replace("a.", "a-2.", 1)))
    paint("masks/a.png")
    assert "Kept 1" in run()
    for flags in ((), ("--images", "photos")):
        assert np.array_equal(exported(*flags)[1]["a.jpg"], PAINTED)


@pytest.mark.parametrize("flags", [(), ("--images", "photos")])
@pytest.mark.parametrize("change", ["replaced", "removed"])
def test_a_mask_whose_photograph_has_changed_is_named_and_not_used(
    change, flags, run, exported, tiny
):
    run()
    Path("photos/a.jpg").unlink()
    if change == "replaced":
        Image.new("RGB", (90, 67), "teal").save("photos/a.jpg")
    said, found = exported(*flags)
    assert "replaced or removed: masks/a.png" in said and list(found) == ["b.jpg"]
    with pytest.warns(UserWarning) as caught:
        assert maviseg.harvest("photos", maviseg.Segmenter(tiny("dino")), masks="masks").images == 1
    assert any("replaced or removed: masks/a.png" in str(each.message) for each in caught)


def test_a_photograph_that_was_not_given_is_not_called_removed(run, tiny):
    run()
    with pytest.warns(UserWarning) as caught:
        maviseg.harvest(["photos/a.jpg"], maviseg.Segmenter(tiny("dino")), masks="masks")
    said = [str(each.message) for each in caught if "masks/b.png" in str(each.message)]
    assert said == ["left out, since there is no photograph for them: masks/b.png"]


def test_a_correction_outlasts_its_photograph(run, photo):
    run()
    paint("masks/a.png")
    before = contents(Path("masks"))
    photo.rotate(90).save("photos/a.jpg")
    assert "that photos/a.jpg used to be" in run() and contents(Path("masks")) == before


def test_a_new_caption_leaves_it_the_same_photograph(run, exported, photo):
    photo.save("photos/c.png")
    run()
    (caption := PngImagePlugin.PngInfo()).add_text("Title", "Eileen")
    photo.save("photos/c.png", pnginfo=caption)
    assert len(exported()[1]) == 3


def test_a_correction_follows_a_folder_that_has_moved(run, segment, exported):
    run()
    paint("masks/a.png")
    Path("photos").rename("moved")
    assert "Kept 1" in segment("moved", *WORDS, out="masks") and len(contents(Path("masks"))) == 6
    assert np.array_equal(exported()[1]["a.jpg"], PAINTED)


def test_a_class_that_was_never_searched_for_is_named(run, segment, exported, cli, tiny):
    run()
    paint("masks/a.png")
    segment("photos/b.jpg", *CLICKS, kind="dino", out="masks")
    said, _ = exported()
    assert "never searched for cat" in said and "masks/b.png" in said
    content = json.loads(Path("out.json").read_text())
    assert [each.get("not_exhaustive_category_ids") for each in content["images"]] == [None, [2]]
    assert "never searched" not in exported("--leave-out", "cat")[0]
    learning = "harvest", "photos", "--masks", "masks", "--model", tiny("dino"), "--out", "bank"
    assert "never searched for cat" in cli(*learning)


@pytest.mark.parametrize("words", [None, ["dog", "cat"]])
def test_the_background_is_label_0_however_the_clicks_are_ordered(words, tiny, photo):
    segmenter = maviseg.Segmenter(tiny("clip"), features_model=tiny("dino"), resolution=64)
    clicks = {"dog": [(20, 20)], "cat": [(45, 50)], "Background": [(80, 60)]}
    first, second = (
        segmenter(photo, words, clicks=dict(c))
        for c in (clicks.items(), [*clicks.items()][-1:] + [*clicks.items()][:-1])
    )
    assert first.classes == second.classes == ("Background", "dog", "cat")
    assert np.array_equal(first.labels, second.labels)
    assert [first.labels[y, x] for ((x, y),) in clicks.values()] == [1, 2, 0]
