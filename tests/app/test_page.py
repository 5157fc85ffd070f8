"""One photograph on the page, as a person uses it."""

import contextlib
import re
import shlex

import numpy as np
import pytest
from PIL import Image

from maviseg.cli.demo import ASSETS
from maviseg.io import provenance
from tests.app.driving import clicks_in

pytestmark = [pytest.mark.browser, pytest.mark.filterwarnings("ignore:clicks of different")]
MARKUP = "<img src=x onerror=alert(1)> ${1+1}"


def test_one_click_a_right_click_and_saving_with_no_model(bundled, visit, ready, cli, tmp_path):
    visitor = visit(bundled)
    assert visitor.classes() == (["background", "object"], "object")
    visitor.press("Save mask")
    visitor.sees("no mask yet")
    visitor.click(0.44, 0.25)
    cut = np.array(visitor.save("cut-out"))
    assert cut[128, 225, 3] == 255 and 0.02 < (cut[..., 3] > 0).mean() < 0.4

    visitor.page.get_by_role("textbox", name="Classes").fill(MARKUP)  # and no Enter
    visitor.click(0.44, 0.1, "right")
    assert visitor.classes() == (["background", MARKUP], MARKUP)
    assert visitor.page.locator("img[src=x]").count() == 0
    clicks = clicks_in(visitor.command())
    assert np.allclose(list(clicks.values()), [[(225, 51)], [(225, 128)]], atol=2)
    expected = ready(clicks=clicks, edges=True)
    assert np.array_equal(visitor.shown(), expected.labels)
    assert np.array_equal(Image.open(mask := visitor.download("mask")), expected.labels)
    assert provenance.labels_in_png(mask)["labels"] == ["background", MARKUP]
    assert np.array_equal(visitor.save("overlay"), expected.overlay())
    visitor.choose("background")  # which is still not what is cut out
    visitor.tick("Preview cut-out")
    assert np.array_equal(visitor.shown(), expected.cutout(MARKUP))
    assert not visitor.page.locator("#photograph").is_visible()
    visitor.tick("Crop")
    assert np.array_equal(visitor.save("cut-out"), expected.cutout(MARKUP, crop=True))

    visitor.advanced()
    visitor.choose("Refined")
    visitor.page.get_by_role("slider", name="α").fill("0.5")
    visitor.page.get_by_role("slider", name="κ").fill("20")
    mask = visitor.save("mask")
    assert np.array_equal(mask, ready(clicks=clicks, alpha=0.5, neighbors=20).labels)
    cli(*shlex.split(visitor.command())[1:-1], tmp_path)
    assert np.array_equal(Image.open(tmp_path / "demo.png"), mask)
    visitor.sees(re.compile(r"graph\s[\d.]+\sms.*clicks\s[\d.]+\sms"), "#times")
    Image.open(ASSETS / "demo.jpg").rotate(5).save(tmp_path / "other.jpg")
    visitor.open(tmp_path / "other.jpg")
    visitor.sees(re.compile("need the models, which could not be loaded.*offline"))


def test_undo_and_redo_cover_everything(cramped, visit, paths):
    (visitor := visit(cramped)).advanced()
    steps = [
        lambda: visitor.click(0.3, 0.3),
        lambda: visitor.name("背景，水壶，杯子"),
        lambda: visitor.click(0.8, 0.8, "right"),
        lambda: visitor.press("Clear"),
        lambda: visitor.open(*paths[:2]),
        lambda: visitor.click(0.5, 0.5),
        lambda: (visitor.choose("Brush"), visitor.drag((0.1, 0.1), (0.9, 0.1)), visitor.keys("a")),
        lambda: visitor.press("Done"),
        lambda: visitor.choose("Unrefined"),
        lambda: visitor.page.get_by_role("slider", name="α").fill("0.3"),
        lambda: visitor.page.locator("#carrying").select_option("never"),
        lambda: visitor.press("Close this one"),
    ]

    def state():
        visitor.settle()
        listed = visitor.page.locator("#photographs").inner_text()
        shown = (picture := visitor.shown()) and picture.tobytes()
        return visitor.classes()[0], visitor.command(), visitor.dots.count(), listed, shown

    states = [state()]
    for step in steps:
        step()
        states.append(state())
        assert states[-1] != states[-2]
    assert states[2][0] == ["background", "背景", "水壶", "杯子"]
    for expected in states[-2::-1]:
        visitor.keys("Control+z")
        assert state() == expected
    for number, expected in enumerate(states[1:]):
        visitor.keys(["Control+Shift+Z", "Control+y"][number % 2])
        assert state() == expected


def test_zooming_and_panning_move_no_click(bundled, visit):
    visitor = visit(bundled)
    mouse, width, place = (
        visitor.page.mouse,
        visitor.frame.bounding_box()["width"],
        visitor.place(0.4, 0.3),
    )
    mouse.move(*place)
    mouse.wheel(0, -600)
    while visitor.frame.bounding_box()["width"] < 4 * width:
        visitor.page.wait_for_timeout(20)
    assert np.allclose(visitor.place(0.4, 0.3), place, atol=5)
    before = visitor.place(0.4, 0.3)
    mouse.down()
    mouse.move(place[0] + 120, place[1] + 80, steps=4)
    mouse.up()
    assert np.allclose(np.subtract(visitor.place(0.4, 0.3), before), (120, 80), atol=2)
    assert visitor.dots.count() == 0
    visitor.click(200.5 / 512, 150.5 / 512)
    assert clicks_in(visitor.command())["object"] == [(200, 150)]
    visitor.press("Fit")
    assert visitor.frame.bounding_box()["width"] == width


def test_a_phone(bundled, visit):
    visitor = visit(bundled, viewport={"width": 360, "height": 640}, has_touch=True, is_mobile=True)
    visitor.name("woman, helmet, flag, rocket, patch, table")
    visitor.page.evaluate("scrollTo(0, 0)")
    for part in ("#chosen", "#tool", "#done", "#frame"):
        box = visitor.page.locator(part).bounding_box()
        assert box["y"] >= 0 and box["y"] + box["height"] <= 640 and box["x"] + box["width"] <= 360
    assert box["width"] > 300 and visitor.page.evaluate("document.body.scrollWidth") <= 360
    visitor.page.touchscreen.tap(*visitor.place(0.44, 0.25))
    visitor.choose("Remove")
    visitor.page.touchscreen.tap(*visitor.place(0.8, 0.8))
    browser, (x, y) = visitor.page.context.new_cdp_session(visitor.page), visitor.place(0.5, 0.5)
    for kind, apart in ("touchStart", 30), ("touchMove", 45), ("touchMove", 90), ("touchEnd", 0):
        points = [{"x": x + side * apart, "y": y} for side in (-1, 1) if apart]
        browser.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    visitor.settle()
    assert visitor.frame.bounding_box()["width"] == pytest.approx(3 * box["width"], rel=0.05)
    clicked = {name: len(each) for name, each in clicks_in(visitor.command()).items() if each}
    assert clicked == {"background": 1, "woman": 1}


def test_quick_clicks_are_drawn_in_order_though_answers_are_late(bundled, visit, ready):
    visitor, held = visit(bundled), []
    visitor.page.route("**/api/mask", lambda route: held.append(route))
    places = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
    for number, place in enumerate(places):
        visitor.page.mouse.click(*visitor.place(*place), button=["left", "right"][number % 2])
        assert visitor.dots.count() == number + 1
    assert len(held) == 1 and visitor.shown() is None
    visitor.page.unroute("**/api/mask")  # which lets the request through
    with contextlib.suppress(Exception):
        held[0].continue_()
    visitor.settle()
    clicks = clicks_in(visitor.command())
    assert np.allclose(
        [clicks["object"], clicks["background"]], [512 * places[::2], 512 * places[1::2]], atol=2
    )
    assert np.array_equal(visitor.shown(), ready(clicks=clicks, edges=True).labels)


def test_a_rotated_phone_photograph_and_bad_files(cramped, visit, dino, cli, tmp_path, monkeypatch):
    exif = Image.Exif()
    exif[0x0112] = 6
    upright = Image.open(ASSETS / "demo.jpg").resize((1500, 2000))
    upright.transpose(Image.Transpose.ROTATE_90).save(phone := tmp_path / "IMG 1.JPG", exif=exif)
    (tmp_path / "broken.jpg").write_text("not a picture")
    with (tmp_path / "huge.png").open("wb") as file:
        file.truncate(65 * 2**20)
    (visitor := visit(cramped)).open(tmp_path / "broken.jpg")
    visitor.sees("cannot read broken.jpg")
    visitor.open(tmp_path / "huge.png")
    visitor.sees("limit of 64 MiB: huge.png")
    (tmp_path / "mask.png").write_bytes(provenance.png_bytes(Image.new("P", (9, 9)), "mask"))
    visitor.open(tmp_path / "mask.png")
    visitor.sees("mask.png is a mask, not a photograph")
    visitor.drop(phone)
    visitor.click(0.4, 0.2)
    visitor.click(0.9, 0.8, "right")
    mask, command = visitor.save("mask"), visitor.command()
    clicks = clicks_in(command)
    assert np.allclose(list(clicks.values()), [[(1350, 1600)], [(600, 400)]], atol=6)
    assert (visitor.shown().size, mask.size) == ((768, 1024), upright.size)
    assert np.array_equal(mask, dino(phone, clicks=clicks).labels)
    monkeypatch.chdir(tmp_path)
    cli(*shlex.split(command)[1:])
    assert np.array_equal(Image.open("masks/IMG 1.png"), mask)


def test_clicking_a_dot_removes_it_and_leaving_with_unsaved_work_asks(bundled, visit):
    visitor, asked = visit(bundled), []
    visitor.page.on("dialog", lambda dialog: asked.append(dialog.type) or dialog.accept())
    for place in (0.44, 0.25), (0.8, 0.8), (0.8, 0.8):
        visitor.click(*place)
    assert visitor.dots.count() == len(clicks_in(visitor.command())["object"]) == 1
    visitor.page.reload()
    visitor.settle()
    assert asked == ["beforeunload"] and visitor.dots.count() == 1
    visitor.save("mask")
    visitor.page.reload()
    assert len(asked) == 1


def test_nothing_changes_a_done_mask(cramped, visit, paths):
    (visitor := visit(cramped)).open(*paths[:2])
    visitor.click(0.3, 0.3)
    done = np.array(visitor.save("mask"))
    visitor.keys("Enter")
    visitor.sees("examples from 1 photograph")
    visitor.click(0.3, 0.3, "right")
    visitor.click(0.9, 0.9)
    visitor.keys("Enter")
    visitor.page.locator("#photographs").select_option(index=1)
    visitor.settle()
    visitor.click(0.9, 0.9)
    visitor.sees("locked")
    assert np.array_equal(visitor.save("mask"), done) and len(np.unique(done)) == 2
    visitor.name("cup")
    assert provenance.labels_in_png(saved := visitor.download("mask"))["labels"][1:] == ["cup"]
    assert np.array_equal(Image.open(saved), done)
