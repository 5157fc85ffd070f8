"""Reviewing a folder on the page, with a stand-in for SAM that is right about discs."""

import json
import os

import numpy as np
import pytest
from PIL import Image
from pycocotools.coco import COCO

import maviseg
from tests.app import driving
from tests.cluster.nodes import until
from tests.objects import discs
from tests.review.discs import RIGHT, centre, contents, discs_of, labels_of, write_folder

pytestmark = pytest.mark.browser
STAND_IN = """
from maviseg.objects.models import ObjectModels
from tests.objects.discs import ColourSam
ObjectModels.sam = ColourSam()
"""
ODD = "<img src=x onerror=alert(1)> %2e#?.png"


@pytest.fixture
def serve(tiny, tmp_path):
    def run(places, *flags, program=STAND_IN):
        arguments = (
            places[0],
            "--masks",
            places[1],
            "--model",
            tiny("dino"),
            "--resolution",
            "224x168",
        )
        return driving.running_app(tmp_path, *arguments, *flags, program=program)

    return run


def loaded(visitor):
    visitor.page.locator("#messages:not(:has-text('are loading'))").wait_for(state="attached")
    visitor.settle()
    return visitor


def objects_in(masks, stem):
    return json.loads((masks / f"{stem}.objects.json").read_text())["objects"]


def test_from_a_segmented_folder_to_an_export_with_a_kill_between(serve, visit, tmp_path):
    called = {"few.png": ("dog", None, None), "wrong.png": ("cat", None, "dog"), ODD: (None,) * 3}
    places, masks = write_folder(tmp_path, called), tmp_path / "masks"
    with serve(places) as address:
        visitor = loaded(visit(address))
        assert visitor.tiles() == ["wrong.png", "few.png", ODD] and visitor.current() == "wrong.png"
        assert np.array_equal(visitor.shown(), labels_of(1, called["wrong.png"]))
        visitor.click(*centre(2, 1))
        visitor.keys("2")
        visitor.click(*centre(0, 1))
        visitor.keys("Delete")
        assert np.array_equal(Image.open(masks / "wrong.png"), labels_of(1, (None, None, "cat")))
        for key in "a1":
            visitor.keys(key)
        visitor.click(*centre(0, 1))
        address.process.kill()
        address.process.wait()
    visitor.page.keyboard.press("Enter")
    visitor.sees("Not saved yet")
    with serve(places, "--port", address.rpartition(":")[2]):
        visitor.page.get_by_text("Saved", exact=True).wait_for()
        visitor.page.reload()
        loaded(visitor).keys("u")
        assert visitor.current() == "wrong.png" and visitor.dots.count() == 1
        for key in "x1":
            visitor.keys(key)
        box = np.divide(discs.box_of(discs_of(1)[1]), discs.SIZE * 2)
        visitor.drag(box[:2], box[2:])
        visitor.keys("Enter")
        assert visitor.current() == "few.png" and visitor.tiles()[-1] == "wrong.png"
        assert len(COCO(visitor.export("coco")).imgs) == 3
        visitor.tick("Only done")
        book = COCO(visitor.export("coco"))
        visitor.sees("Exported 3 annotations in 1")
        assert maviseg.PrototypeBank.load(visitor.download("bank")).images == 1
        widths = "images => images.map((each) => each.naturalWidth)"
        assert visitor.page.locator(".tile img").evaluate_all(widths) == [256] * 3
    assert [each["file_name"] for each in book.imgs.values()] == ["wrong.png"]
    for name, true in zip(RIGHT, discs.masks_of(discs_of(1)), strict=True):
        own = book.loadAnns(book.getAnnIds(catIds=book.getCatIds(catNms=[name])))
        assert max(discs.iou(book.annToMask(each) > 0, true) for each in own) > 0.93
    assert not list(masks.glob(".maviseg-*.partial"))


def test_stored_masks_are_reviewed_with_no_model(visit, tmp_path):
    places = write_folder(tmp_path, {"a.png": RIGHT, "b.png": ("dog", None, None)})
    with driving.running_app(tmp_path, places[0], "--masks", places[1]) as address:
        (visitor := visit(address)).sees("could not be loaded")
        visitor.keys("?")
        visitor.sees("Hide or show the masks", "#keys")
        visitor.keys("Escape")
        visitor.keys("h")
        assert visitor.shown() is None
        for key in "h", "b", "2":
            visitor.keys(key)
        visitor.drag((0.1, 0.9), (0.3, 0.9))
        assert Image.open(places[1] / "a.png").getpixel((50, 172)) == 2
        visitor.keys("e")
        visitor.drag(centre(0), centre(1))
        assert Image.open(places[1] / "a.png").getpixel((60, 60)) == 0
        visitor.page.reload()
        visitor.settle()
        for _ in range(2):
            visitor.keys("Control+z")
        assert np.array_equal(Image.open(places[1] / "a.png"), labels_of(0))
        for key in "n", "Delete", "Enter":
            visitor.keys(key)
        assert len(objects_in(places[1], "a")) == 2 and visitor.current() == "b.png"
        visitor.keys("ArrowLeft")
        before = contents(places[1])
        for key in "Control+z", "n", "Delete":
            visitor.keys(key)
        visitor.sees("locked")
        assert contents(places[1]) == before
        for state, name, shown in (
            ("done", "", ["a.png"]),
            ("open", "dog", ["b.png"]),
            ("open", "cat", []),
        ):
            visitor.page.locator("#with-state").select_option(state)
            visitor.page.locator("#with-class").select_option(name)
            assert visitor.tiles() == shown


def test_two_tabs_on_one_photograph(serve, visit, tmp_path):
    places = write_folder(tmp_path, {"a.png": RIGHT})
    with serve(places) as address:
        first, second = visit(address), visit(address)
        second.click(*centre(2))  # a selection, which it keeps though the mask changes
        first.click(*centre(0))
        first.keys("Delete")
        second.keys("Delete")
        second.sees("Your change was not saved")
        for labels in second.shown(), Image.open(places[1] / "a.png"):
            assert np.array_equal(labels, labels_of(0, (None, "dog", "cat")))
        second.keys("Control+z")
        first.sees("changed in another tab")
        first.settle()
        assert np.array_equal(first.shown(), labels_of(0, ("dog", "dog", None)))


def test_a_touched_photograph_is_not_taken_for_a_changed_mask(serve, visit, tmp_path):
    places = write_folder(tmp_path, {"a.png": RIGHT})
    with serve(places) as address:
        (visitor := loaded(visit(address))).click(*centre(0))
        visitor.keys("Delete")
        with visitor.page.expect_response("**/sheets/*"):
            os.utime(places[0] / "a.png", (0, 0))
        visitor.settle()
        assert "another tab" not in visitor.page.locator("#messages").inner_text()
        assert np.array_equal(visitor.shown(), labels_of(0, (None, "dog", "cat")))


def test_a_mask_is_never_shown_over_another_picture(serve, visit, tmp_path):
    def shows(path):
        widths = "images => images.map((each) => each.naturalWidth)"
        shown = visitor.page.locator("#photograph:visible")
        until(lambda: shown.evaluate_all(widths) == [Image.open(path).width], 30)
        visitor.settle()

    first, second, third = (
        write_folder(tmp_path / n[0], {n[1:]: None}) for n in ("1a.png", "2a.png", "3b.png")
    )
    Image.new("RGB", (90, 60), "red").save(second[0] / "a.png")
    with serve(first) as address:
        visitor, port = visit(address), ("--port", address.rpartition(":")[2])
        Image.new("RGB", (70, 80), "blue").save(first[0] / "a.png")
        shows(first[0] / "a.png")
    for places, name in (second, "a.png"), (third, "b.png"):
        with serve(places, *port):
            shows(places[0] / name)
            visitor.keys("b")
            visitor.drag((0.1, 0.9), (0.3, 0.9))
            assert len(objects_in(places[1], name[0])) == 1
    with driving.running_app(tmp_path, *port):
        visitor.page.get_by_role("button", name="Open photographs").wait_for()


def test_with_no_masks_one_done_photograph_gives_the_others_theirs(serve, visit, tmp_path):
    places = write_folder(tmp_path, dict.fromkeys(["a.png", "b.png", "c.png"]))
    with serve(places) as address:
        (visitor := loaded(visit(address))).click(*centre(2))
        visitor.name("cat")
        visitor.click(*centre(2))  # on its dot
        assert not objects_in(places[1], "a")
        visitor.keys("Control+z")
        visitor.keys("Enter")
        visitor.page.locator("#outlines path").first.wait_for()
        visitor.settle()
        assert visitor.current() == "b.png" and visitor.classes()[0] == ["background", "cat"]
        assert discs.iou(np.array(visitor.shown()) == 1, labels_of(1) == 2) > 0.2
        assert [each["name"] for each in objects_in(places[1], "a")] == ["cat"]


def test_a_full_disk_is_said_and_the_change_is_saved_when_there_is_room(serve, visit, tmp_path):
    places, full = write_folder(tmp_path, {"a.png": RIGHT, "b.png": RIGHT}), tmp_path / "full"
    program = f"""{STAND_IN}
import os
def fsync(_):
    if os.path.exists({str(full)!r}):
        raise OSError(28, os.strerror(28))
os.fsync = fsync
"""
    with serve(places, program=program) as address:
        visitor, before = visit(address), contents(places[1])
        full.touch()
        for key in "n", "Delete", "Enter", "ArrowRight":
            visitor.keys(key)
        visitor.sees(os.strerror(28))
        assert contents(places[1]) == before and visitor.current() == "a.png"
        full.unlink()
        visitor.sees("1 of 2 done", "#progress")
        assert len(objects_in(places[1], "a")) == 2


def test_behind_a_proxy_a_folder_needs_the_printed_token(serve, visit, context, tmp_path):
    places = write_folder(tmp_path, {"a.png": RIGHT})
    with serve(places, "--allow-host", "lab.invalid") as address, context.new_page() as page:
        assert "with its token" in page.goto(address.partition("?")[0]).text()
        visitor = visit(address)
        for key in "n", "Delete":
            visitor.keys(key)
        assert len(objects_in(places[1], "a")) == 2
        assert visitor.page.locator(".tile img").evaluate("each => each.decode().then(() => true)")


def test_a_phone_draws_with_one_finger(serve, visit, tmp_path):
    places = write_folder(tmp_path, {"a.png": RIGHT})
    with serve(places) as address:
        visitor = visit(
            address, viewport={"width": 360, "height": 640}, has_touch=True, is_mobile=True
        )
        visitor.page.touchscreen.tap(*visitor.place(*centre(2)))
        visitor.choose("Eraser")
        for part in "#frame", "#done", "[value=eraser]":
            box = visitor.page.locator(part).bounding_box()
            assert box["y"] + box["height"] <= 640 and box["x"] + box["width"] <= 360, part
        browser = visitor.page.context.new_cdp_session(visitor.page)
        for kind, disc in ("touchStart", [1]), ("touchMove", [2]), ("touchEnd", []):
            points = [dict(zip("xy", visitor.place(*centre(each)), strict=True)) for each in disc]
            browser.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        visitor.settle()
        mask = Image.open(places[1] / "a.png")
        assert (mask.getpixel((119, 60)), mask.getpixel((190, 130))) == (1, 0)


def test_objects_without_a_folder(visit, tiny, tmp_path):
    discs.picture().save(path := tmp_path / "a.png")
    with driving.running_app(tmp_path, path, "--model", tiny("dino"), program=STAND_IN) as address:
        (visitor := visit(address)).name("dog, cat")
        for disc, name in enumerate(RIGHT):
            visitor.keys("Escape")
            visitor.choose(name)
            visitor.click(*centre(disc))
        assert visitor.page.locator("#outlines path").count() == 3
        assert (np.array(visitor.save("mask")) == labels_of(0)).mean() > 0.99
