"""The page, as a person uses it."""

import contextlib
import http.client
import re
import shlex
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from PIL import Image

import maviseg
from maviseg.cli.demo import ASSETS
from maviseg.common.defaults import FEATURES_MODEL, WORDS_MODEL
from maviseg.io import provenance
from tests.app import driving
from tests.models.mock_hub import MockHub

pytestmark = [pytest.mark.browser, pytest.mark.filterwarnings("ignore:clicks of different")]
MARKUP = "<img src=x onerror=alert(1)> ${1+1}"


@pytest.fixture(scope="module")
def context():
    with driving.chromium() as context:
        yield context


@pytest.fixture(scope="module")
def bundled(tmp_path_factory):
    with driving.running_app(tmp_path_factory.mktemp("bundled")) as address:
        yield address


@pytest.fixture(scope="module")
def cramped(tmp_path_factory, tiny):
    """With a model, and room for only two small photographs and one example."""
    limits = {"FILE_BYTES": 35_000, "PREPARED_BYTES": 50 * 10**6, "EXAMPLE_BYTES": 1}
    arguments = tmp_path_factory.mktemp("cramped"), "--model", tiny("dino"), "--keep-aspect"
    with driving.running_app(*arguments, limits=limits) as address:
        yield address


@pytest.fixture(scope="module")
def dino(tiny):
    return maviseg.Segmenter(tiny("dino"), keep_aspect=True, edges=True)


@pytest.fixture(scope="module")
def ready():
    return maviseg.Capture.load(ASSETS / "demo.safetensors").prepare(ASSETS / "demo.jpg")


@pytest.fixture
def paths(photo, tmp_path):
    for number in range(10):
        photo.resize((90 + 9 * number, 67)).rotate(number).save(tmp_path / f"{number}.png")
    return sorted(tmp_path.glob("?.png"))


@pytest.fixture
def visit(context):
    """Every request of every page must go to the app, and no script may fail."""
    visits = []

    def open_tab(address, **device):
        own = context.browser.new_context(**device) if device else context
        visits.append((address, driving.Visitor(own, address)))
        return visits[-1][1]

    yield open_tab
    for address, visitor in visits:
        own = address, "blob:", "data:"
        assert visitor.requests and [u for u in visitor.requests if not u.startswith(own)] == []
        assert visitor.errors == []
        visitor.page.close()


def clicks_in(command):
    clicks = {}
    for word in shlex.split(command):
        if match := re.fullmatch(r"(.+):(?:(\d+),(\d+))?", word):
            points = clicks.setdefault(match[1], [])
            points += [(int(match[2]), int(match[3]))] if match[2] else []
    return clicks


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

    visitor.choose("Refined")
    visitor.page.get_by_role("slider", name="α").fill("0.5")
    visitor.page.get_by_role("slider", name="κ").fill("20")
    mask = visitor.save("mask")
    assert np.array_equal(mask, ready(clicks=clicks, alpha=0.5, neighbors=20).labels)
    cli(*shlex.split(visitor.command())[1:-1], tmp_path)
    assert np.array_equal(Image.open(tmp_path / "demo.png"), mask)
    visitor.sees(re.compile(r"graph\s[\d.]+\sms.*clicks\s[\d.]+\sms"), "#times")
    visitor.open(ASSETS / "demo.jpg")
    visitor.sees(re.compile("need the models, which could not be loaded.*offline"))


def test_undo_and_redo_cover_everything(cramped, visit, paths):
    visitor = visit(cramped)
    steps = [
        lambda: visitor.click(0.3, 0.3),
        lambda: visitor.name("背景，水壶，杯子"),
        lambda: visitor.click(0.8, 0.8, "right"),
        lambda: visitor.press("Clear"),
        lambda: visitor.open(*paths[:2]),
        lambda: visitor.click(0.5, 0.5),
        lambda: visitor.press("Add as example"),
        lambda: visitor.choose("Unrefined"),
        lambda: visitor.page.get_by_role("slider", name="α").fill("0.3"),
        lambda: visitor.press("Forget examples"),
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
    for part in ("#chosen", "#mode", "#frame"):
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


def test_ten_tabs_at_once_on_a_server_with_room_for_two(cramped, visit, dino, paths):
    visitors = [visit(cramped) for _ in paths]
    for visitor, path in zip(visitors, paths, strict=True):
        visitor.open(path)
    for turn, button in enumerate(["left", "right", "left"]):
        for number, visitor in enumerate(visitors):  # none waits for its answer
            place = visitor.place(0.1 + 0.08 * number, 0.2 + 0.3 * turn)
            visitor.page.mouse.click(*place, button=button)
    for visitor, path in zip(visitors, paths, strict=True):
        visitor.settle()
        clicks = clicks_in(visitor.command())
        assert list(map(len, clicks.values())) == [1, 2]
        assert np.array_equal(visitor.shown(), expected := dino(path, clicks=clicks).labels)
        assert np.array_equal(visitor.save("mask"), expected)
    assert sum("photographs?name" in url for url in visitors[0].requests) > 1


def test_stepping_through_photographs_and_reloading(cramped, visit, dino, paths):
    (visitor := visit(cramped)).open(*paths[:3])
    commands = []
    for number in range(3):
        visitor.click(0.2 + 0.3 * number, 0.5)
        commands.append(visitor.command())
        assert f"segment {number}.png" in commands[-1] and visitor.dots.count() == 1
        visitor.keys("ArrowRight")
    visitor.press("Previous photograph")
    visitor.page.reload()
    visitor.settle()
    assert visitor.command() == commands[1]
    visitor.press("Previous photograph")
    visitor.sees("has dropped 0.png")
    visitor.open(paths[0])
    assert visitor.command() == commands[0]
    assert np.array_equal(visitor.shown(), dino(paths[0], clicks=clicks_in(commands[0])).labels)


def test_work_outlasts_the_server(visit, tiny, paths, tmp_path):
    with driving.running_app(tmp_path, "--model", tiny("dino")) as address:
        (visitor := visit(address)).open(*paths[:2])
        visitor.click(0.4, 0.3)
        visitor.click(0.9, 0.8, "right")
        visitor.press("Add as example")
        visitor.press("Next photograph")
        visitor.sees("examples from 1 photograph")
        by_examples = visitor.shown()
    visitor.page.mouse.click(*visitor.place(0.1, 0.9))
    visitor.sees("can't be reached")
    port = address.rpartition(":")[2]
    with driving.running_app(tmp_path, "--model", tiny("dino"), "--port", port):
        visitor.settle()
        clicks, mask = clicks_in(visitor.command()), visitor.save("mask")
        bank = maviseg.PrototypeBank.load(visitor.download("bank"))
    segmenter = maviseg.Segmenter(tiny("dino"), bank=bank)
    assert bank.concepts == ("background", "object") and len(clicks["object"]) == 1
    assert np.array_equal(by_examples, segmenter(paths[1]).labels)
    assert np.array_equal(mask, segmenter(paths[1], clicks=clicks).labels)


@contextlib.contextmanager
def proxy_to(address, name):
    """Serves it under /lab/, and passes this host name on."""

    class Handler(BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            connection = http.client.HTTPConnection(address.removeprefix("http://"), timeout=60)
            headers = dict(self.headers) | {"Host": name}
            connection.request(self.command, self.path.partition("/lab")[2], body, headers)
            self.send_response_only((reply := connection.getresponse()).status)
            for header in reply.getheaders():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(reply.read())

        do_GET = do_POST = forward

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{proxy.server_port}/lab/"
        proxy.shutdown()


def test_behind_a_proxy(bundled, visit, context, tmp_path):
    with proxy_to(bundled, "lab.invalid") as address, context.new_page() as page:
        assert "--allow-host lab.invalid" in page.goto(address).text()
    with (
        driving.running_app(tmp_path, "--allow-host", "lab.invalid") as own,
        proxy_to(own, "lab.invalid") as address,
    ):
        (visitor := visit(address)).click(0.44, 0.25)
        assert visitor.save("mask").getpixel((225, 128)) == 1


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


def test_the_default_models_arrive_and_clicks_correct_words(visit, tiny, paths, tmp_path):
    for name, kind in ((WORDS_MODEL, "siglip"), (FEATURES_MODEL, "dino")):
        shutil.copytree(tiny(kind), tmp_path / "served" / name)
    hub = MockHub(tmp_path / "served")
    variables = {"HF_ENDPOINT": hub.url, "HF_HUB_OFFLINE": "0", "HF_HUB_DISABLE_TELEMETRY": "1"}
    with contextlib.ExitStack() as stack:
        for step in (hub.server_close, hub.shutdown, hub.flowing.set):
            stack.callback(step)
        hub.flowing.clear()
        with driving.running_app(tmp_path, hub=variables) as address:
            visit(address).sees("which are loading")  # and it stops cleanly all the same
        address = stack.enter_context(driving.running_app(tmp_path, hub=variables))
        (visitor := visit(address)).open(paths[0])
        visitor.sees("which are loading")
        hub.flowing.set()
        visitor.sees("or type its name")
        visitor.name("zebra, okapi")
        assert visitor.classes() == (["background", "zebra", "okapi"], "zebra")
        by_words, command = visitor.save("mask"), visitor.command()
        visitor.click(0.2, 0.2)
        visitor.click(0.8, 0.8, "right")
        corrected = visitor.save("mask")
        visitor.tick("Find them by name")
        by_clicks, clicks = visitor.save("mask"), clicks_in(visitor.command())
    segmenter = maviseg.Segmenter(tiny("siglip"), features_model=tiny("dino"))
    assert command.startswith(
        "maviseg segment 0.png --concepts 'zebra, okapi' --background --edges"
    )
    assert np.array_equal(by_words, segmenter(paths[0], "zebra, okapi").labels)
    assert np.array_equal(corrected, segmenter(paths[0], "zebra, okapi", clicks=clicks).labels)
    assert np.array_equal(by_clicks, segmenter(paths[0], clicks=clicks).labels)


def test_a_model_that_takes_only_words(visit, tiny, paths, tmp_path):
    with driving.running_app(tmp_path, paths[0], "--model", tiny("clip")) as address:
        (visitor := visit(address)).sees("Type the classes")
        visitor.name("dog, Dog")
        visitor.sees("twice")
        visitor.name("dog|puppy, sofa")
        visitor.click(0.5, 0.5)
        assert visitor.dots.count() == 0
        mask = visitor.save("mask")
    segmenter = maviseg.Segmenter(tiny("clip"), edges=True, background=True)
    assert np.array_equal(mask, segmenter(paths[0], "dog|puppy, sofa").labels)


def test_it_starts_from_a_given_bank(visit, tiny, paths, tmp_path):
    dino = maviseg.Segmenter(tiny("dino"))
    bank = maviseg.harvest(paths[:1], dino, "sea, background", masks=[np.tri(67, 90)])
    bank.save(file := tmp_path / "bank")
    with driving.running_app(
        tmp_path, paths[1], "--model", tiny("dino"), "--bank", file
    ) as address:
        (visitor := visit(address)).press("Forget examples")
        assert visitor.classes() == (list(bank.concepts), "sea")
        assert np.array_equal(visitor.shown(), dino.prepare(paths[1])(bank=bank, edges=True).labels)


def test_a_tab_takes_up_the_bank_of_a_restarted_server(visit, tiny, paths, tmp_path):
    dino, visitor, flags = maviseg.Segmenter(tiny("dino")), None, ()
    for names in ("sea, sky", "sky, sea"):
        bank = maviseg.harvest(paths[:1], dino, names, masks=[np.tri(67, 90)])
        bank.save(file := tmp_path / "bank")
        command = paths[1], "--model", tiny("dino"), "--bank", file, *flags
        with driving.running_app(tmp_path, *command) as address:
            visitor, flags = visitor or visit(address), ("--port", address.rpartition(":")[2])
            visitor.page.reload()
            visitor.sees("Using examples from 1 photograph.")
            visitor.settle()
            expected = dino.prepare(paths[1])(bank=bank, edges=True)
            assert np.array_equal(visitor.shown(), expected.labels)
            assert visitor.classes()[0] == list(bank.concepts)
