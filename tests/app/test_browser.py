"""The page, as a person uses it."""

import contextlib
import http.client
import json
import re
import shlex
import shutil

import numpy as np
import pytest
from PIL import Image

import maviseg
from maviseg.capture.default_models import FEATURES_MODEL, WORDS_MODEL
from maviseg.cli.demo import ASSETS
from tests.app import driving
from tests.capture.mock_hub import MockHub

pytestmark = pytest.mark.browser
MARKUP = "<img src=x onerror=alert(1)> ${1+1} {{value}}"


@pytest.fixture(scope="module")
def context():
    with driving.chromium() as context:
        yield context


@pytest.fixture(scope="module")
def bundled(tmp_path_factory):
    with driving.running_app(tmp_path_factory.mktemp("bundled")) as address:
        yield address


@pytest.fixture
def visit(context):
    """Every request of every page must go to the app."""
    visits = []

    def open_tab(address):
        visits.append((address, driving.Visitor(context, address)))
        return visits[-1][1]

    yield open_tab
    for address, visitor in visits:
        own = f"{address}/", f"blob:{address}/", "data:"
        assert visitor.requests and [u for u in visitor.requests if not u.startswith(own)] == []
        visitor.page.close()


def clicks_in(command):
    clicks = {}
    for word in shlex.split(command):
        if match := re.fullmatch(r"(.+):(\d+),(\d+)", word):
            clicks.setdefault(match[1], []).append((int(match[2]), int(match[3])))
    return clicks


def test_clicking_undoing_and_saving_with_no_model(bundled, visit, cli, tmp_path):
    first, second = visit(bundled), visit(bundled)
    first.page.get_by_role("button", name="Save mask").click()
    first.sees("no mask to download")
    first.page.get_by_role("textbox", name="Classes").fill("woman, background")  # and no Enter
    first.click(0.44, 0.25)
    first.choose("background")
    for place in ((0.65, 0.3), (0.3, 0.7)):
        first.click(*place)
    first.press("Undo", dots=2)
    second.click(0.8, 0.8)
    first.type("Classes", f"{MARKUP}, background")
    first.sees(MARKUP, ".legend")
    assert first.page.locator("img[src=x]").count() == 0
    assert (first.dots.count(), second.dots.count()) == (2, 1)

    clicks = clicks_in(first.command())
    assert list(clicks) == [MARKUP, "background"]
    assert np.allclose(list(clicks.values()), [[(225, 128)], [(333, 154)]], atol=2)
    ready = maviseg.Capture.load(ASSETS / "demo.safetensors").prepare(ASSETS / "demo.jpg")
    expected = ready(clicks=clicks, edges=True)
    assert np.array_equal(first.save("mask"), expected.labels)
    assert np.array_equal(first.save("overlay"), expected.overlay())
    cut = np.array(first.save("cut-out"))
    assert np.array_equal(cut[..., :3], ready.image) and len(np.unique(cut[..., 3])) > 200
    assert ((cut[..., 3] > 127) == expected.labels).mean() > 0.999

    first.choose("Refined")
    first.page.get_by_role("spinbutton", name="α").fill("0.5")
    neighbors = first.page.get_by_role("spinbutton", name="κ")
    neighbors.fill("")
    neighbors.press_sequentially("20", delay=300)
    mask = first.save("mask")
    assert np.array_equal(mask, ready(clicks=clicks, alpha=0.5, neighbors=20).labels)
    cli(*shlex.split(first.command())[1:-1], tmp_path)
    assert np.array_equal(Image.open(tmp_path / "demo.png"), mask)
    first.sees(re.compile(r"graph [\d.,]+ ms.*diffusion [\d.,]+ ms"), ".times")
    first.press("Clear", dots=0)
    first.upload(ASSETS / "demo.jpg")
    first.sees(re.compile("need the models, which could not be loaded.*cannot be reached"))
    assert first.page.locator(".toast-body").all_inner_texts() == []


def test_it_serves_no_file_and_answers_to_no_other_name(bundled):
    def status(path, **headers):
        connection = http.client.HTTPConnection(bundled.removeprefix("http://"), timeout=60)
        connection.request("GET", path, headers=headers)
        return connection.getresponse().status

    assert status("/") == 200 and status("/", Host="other.invalid") == 400
    for route in ("/gradio_api/file=", "/gradio_api/file/", "/static/../../../../../../../../.."):
        assert status(f"{route}{ASSETS / 'demo.jpg'}") in (403, 404)


def test_an_event_can_name_only_an_uploaded_file(bundled, tmp_path):
    def answer(*data):
        connection = http.client.HTTPConnection(bundled.removeprefix("http://"), timeout=60)
        body = json.dumps({"data": data, "fn_index": 1, "session_hash": "a"})
        connection.request(
            "POST", "/gradio_api/queue/join", body, {"Content-Type": "application/json"}
        )
        return connection.getresponse().read().decode()

    shutil.copy(ASSETS / "demo.jpg", tmp_path)
    for path in (f"{bundled}/favicon.ico", str(tmp_path / "demo.jpg"), "demo.jpg"):
        assert "not uploaded" in answer([{"path": path, "meta": {"_type": "gradio.FileData"}}])
    assert "limit of 1 MiB" in answer("a" * 2**20)


def test_a_rotated_phone_photograph_and_bad_files(visit, tiny, cli, tmp_path, monkeypatch):
    exif, temporary = Image.Exif(), tmp_path / "temporary"
    exif[0x0112] = 6
    upright = Image.open(ASSETS / "demo.jpg").resize((1500, 2000))
    upright.transpose(Image.Transpose.ROTATE_90).save(phone := tmp_path / "IMG 1.JPG", exif=exif)
    (tmp_path / "broken.jpg").write_text("not a picture")
    with (tmp_path / "huge.png").open("wb") as file:
        file.truncate(65 * 2**20)
    temporary.mkdir()
    with driving.running_app(temporary, "--model", tiny("dino"), "--keep-aspect") as address:
        visitor = visit(address)
        visitor.upload(tmp_path / "broken.jpg")
        visitor.sees("cannot read broken.jpg")
        visitor.upload(tmp_path / "huge.png")
        visitor.sees("maximum allowed size of 64", ".toast-body")
        visitor.drop(phone)
        visitor.shows_aspect(0.75)
        assert [
            path for path in temporary.rglob("*") if path.is_file() and path.stat().st_size
        ] == []
        visitor.click(0.4, 0.2)
        visitor.choose("background")
        visitor.click(0.9, 0.8)
        mask, command = visitor.save("mask"), visitor.command()
    clicks = clicks_in(command)
    assert np.allclose(list(clicks.values()), [[(600, 400)], [(1350, 1600)]], atol=6)
    segmenter = maviseg.Segmenter(tiny("dino"), keep_aspect=True, edges=True)
    assert mask.size == upright.size and np.array_equal(
        mask, segmenter(phone, clicks=clicks).labels
    )
    monkeypatch.chdir(tmp_path)
    cli(*shlex.split(command)[1:])
    assert np.array_equal(Image.open("masks/IMG 1.png"), mask)


def test_the_default_models_arrive_while_the_page_is_open(visit, tiny, photo, tmp_path):
    for name, kind in ((WORDS_MODEL, "siglip"), (FEATURES_MODEL, "dino")):
        shutil.copytree(tiny(kind), tmp_path / "served" / name)
    photo.save(path := tmp_path / "a.png")
    hub = MockHub(tmp_path / "served")
    variables = {"HF_ENDPOINT": hub.url, "HF_HUB_OFFLINE": "0", "HF_HUB_DISABLE_TELEMETRY": "1"}
    with contextlib.ExitStack() as stack:
        for step in (hub.server_close, hub.shutdown, hub.flowing.set):
            stack.callback(step)
        hub.flowing.clear()
        with driving.running_app(tmp_path, hub=variables) as address:
            visit(address).sees("which are loading")  # and it stops cleanly all the same
        address = stack.enter_context(driving.running_app(tmp_path, hub=variables))
        visitor = visit(address)
        visitor.sees("which are loading")
        hub.flowing.set()
        visitor.sees("Type what to look for")
        visitor.upload(path)
        visitor.shows_aspect(90 / 67)
        visitor.type("Words", "zebra, okapi")
        visitor.sees("okapi", ".legend")
        by_words, command = visitor.save("mask"), visitor.command()
        visitor.choose("Clicks")
        visitor.sees("Click on the object")
        visitor.click(0.2, 0.2)
        visitor.choose("background")
        visitor.click(0.8, 0.8)
        by_clicks, clicks = visitor.save("mask"), clicks_in(visitor.command())
    segmenter = maviseg.Segmenter(tiny("siglip"), features_model=tiny("dino"))
    assert np.array_equal(by_words, segmenter(path, "zebra, okapi").labels)
    assert command.startswith(
        "maviseg segment a.png --concepts 'zebra, okapi' --background --edges"
    )
    expected = maviseg.Segmenter(tiny("dino"), edges=True)(path, clicks=clicks)
    assert np.array_equal(by_clicks, expected.labels)


def test_words(visit, tiny, photo, cli, tmp_path):
    photo.save(path := tmp_path / "a.png")
    with driving.running_app(tmp_path, path, "--model", tiny("clip")) as address:
        visitor = visit(address)
        visitor.type("Words", "dog, Dog")
        visitor.sees("twice")
        visitor.type("Words", "dog|puppy, sofa")
        visitor.sees("sofa", ".legend")
        visitor.choose("Unrefined")
        mask, cut, command = visitor.save("mask"), visitor.save("cut-out"), visitor.command()
    expected = maviseg.Segmenter(tiny("clip"), iterations=0)(
        path, "dog|puppy, sofa", background=True
    )
    assert np.array_equal(mask, expected.labels) and cut.mode == "RGBA"
    cli(*shlex.split(command)[1:-1], tmp_path / "out")
    assert np.array_equal(Image.open(tmp_path / "out/a.png"), mask)


def test_examples_are_applied_to_the_next_photograph_and_saved(visit, tiny, photo, tmp_path):
    photo.save(first := tmp_path / "a.png")
    photo.rotate(90, expand=True).save(second := tmp_path / "b.png")
    with driving.running_app(tmp_path, first, "--model", tiny("dino")) as address:
        visitor = visit(address)
        visitor.click(0.4, 0.3)
        visitor.choose("background")
        visitor.click(0.9, 0.8)
        visitor.page.get_by_role("button", name="Add as example").click()
        visitor.sees("examples from 1 photograph")
        visitor.upload(second)
        visitor.shows_aspect(67 / 90)
        visitor.sees("object", ".legend")
        mask, bank = visitor.save("mask"), maviseg.PrototypeBank.load(visitor.download("bank"))
        visitor.page.get_by_role("button", name="Forget examples").click()
        visitor.sees("Click on the object")
    assert bank.concepts == ("object", "background") and len(np.unique(mask)) == 2
    assert np.array_equal(mask, maviseg.Segmenter(tiny("dino"), bank=bank)(second).labels)
