"""The routes, as a page uses them, with no browser."""

import base64
import io
import shlex
from concurrent.futures import Future

import numpy as np
import pytest
from PIL import Image
from starlette.testclient import TestClient

import maviseg
from maviseg.app import cache, routes, service
from maviseg.app.models import Setup
from maviseg.cli.demo import ASSETS

PLACES = {"mug": (0.25, 0.5), "background": (0.9, 0.1)}
PIXELS = {"mug": [(22, 33)], "background": [(81, 6)]}


class Page:
    def __init__(self, setup):
        self.client = TestClient(routes.application(setup))
        self.photograph = self.client.get("/api/setup").json()["photograph"]

    def open(self, path):
        reply = self.client.post(f"/api/photographs?name={path.name}", content=path.read_bytes())
        self.photograph = reply.json() | {"name": path.name}
        return reply

    def post(self, route, classes="mug", places=PLACES, **work):
        work = (
            {"by_name": False}
            | work
            | {
                "photograph": self.photograph["id"],
                "name": self.photograph["name"],
                "classes": self.client.post("/api/classes", content=classes).json(),
                "clicks": [{"name": n, "across": x, "down": y} for n, (x, y) in places.items()],
            }
        )
        return self.client.post(f"/api/{route}", json=work)

    def mask(self, *arguments, **work):
        return self.post("mask", *arguments, **work).json()

    def file(self, kind, *arguments, **work):
        return Image.open(io.BytesIO(self.post(f"files/{kind}", *arguments, **work).content))

    def example(self, *arguments, **work):
        sheet = self.post("start", *arguments, **work).json()
        return {"photograph": self.photograph["id"], "sheet": sheet}


@pytest.fixture
def path(photo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    photo.save(path := tmp_path / "-a b.png")
    return path


@pytest.fixture
def dino(tiny):
    return maviseg.Segmenter(tiny("dino"), edges=True)


@pytest.fixture
def page(dino, tiny, path):
    (page := Page(Setup(ASSETS / "demo.jpg", dino, ["--model", str(tiny("dino"))]))).open(path)
    return page


def by_command(cli, answer, stem="-a b"):
    program, *arguments = shlex.split(answer["command"])
    assert program == "maviseg"
    cli(*arguments)
    return np.array(Image.open(f"masks/{stem}.png"))


@pytest.mark.parametrize("view", ["unrefined", "refined", "edges"])
def test_the_mask_is_the_librarys_and_the_commands(view, page, dino, path, cli):
    settings = {"alpha": 0.7, "neighbors": 9}
    options = {"edges": view == "edges", "iterations": 0 if view == "unrefined" else 30}
    expected = dino.prepare(path)(clicks=PIXELS, **settings, **options).labels
    answer = page.mask(view=view, **settings)
    assert np.array_equal(Image.open(io.BytesIO(base64.b64decode(answer["picture"]))), expected)
    assert np.array_equal(page.file("mask", view=view, **settings), expected)
    assert np.array_equal(by_command(cli, answer), expected)


def test_a_class_keeps_its_number_and_the_mask_its_names(page, dino, path, cli, tmp_path):
    classes = "kettle, background, mug, 杯子"
    for places in PLACES, PLACES | {"kettle": (0.6, 0.9)}, {"mug": PLACES["mug"]}:
        assert page.file("mask", classes, places).getpixel(PIXELS["mug"][0]) == 2
    assert np.array_equal(by_command(cli, page.mask(classes)), page.file("mask", classes))
    (saved := tmp_path / "a.mask.png").write_bytes(page.post("files/mask", classes).content)
    with pytest.warns(UserWarning, match="kettle"):
        bank = maviseg.harvest([path], dino, masks=[saved])
    assert bank.concepts == ("background", "kettle", "mug", "杯子")
    assert (bank.counts > 0).tolist() == [True, False, True, False]


def test_classes_are_read_as_concepts_are(page):
    def read(text):
        return page.client.post("/api/classes", content=text).json()

    assert [each["name"] for each in read("背景，水壶，杯子")] == ["背景", "水壶", "杯子"]
    assert read("dog|puppy") == [{"name": "dog", "words": ["dog", "puppy"]}]
    assert "twice" in read("dog, Dog")["error"]
    assert "limit is 255" in read(", ".join(f"thing{n}" for n in range(256)))["error"]


def test_cutouts_are_the_librarys(page, dino, path):
    result = dino(path, clicks=PIXELS)
    for crop in (False, True):
        assert np.array_equal(
            page.file("cut-out", cutout="mug", crop=crop), result.cutout("mug", crop=crop)
        )
    shown = base64.b64decode(page.mask(cutout="mug")["picture"])
    assert np.array_equal(Image.open(io.BytesIO(shown)), result.cutout("mug"))
    assert "no mask yet" in page.post("files/cut-out", "mug", {}).json()["error"]


def test_words_with_clicks(tiny, path, cli):
    model = tiny("siglip"), tiny("dino")
    segmenter = maviseg.Segmenter(model[0], features_model=model[1])
    page = Page(
        Setup(path, segmenter, ["--model", str(model[0]), "--features-model", str(model[1])])
    )
    for places, clicks in ({}, None), (PLACES, PIXELS):
        expected = segmenter(path, "dog|puppy, mug", clicks=clicks).labels
        assert np.array_equal(page.file("mask", "dog|puppy, mug", places, by_name=True), expected)
        answer = page.mask("dog|puppy, mug", places, by_name=True)
        assert np.array_equal(by_command(cli, answer), expected)


def test_examples_follow_their_classes(page, dino, photo, path, cli, tmp_path):
    example = page.example("cup", {"cup": PLACES["mug"], "background": PLACES["background"]})
    photo.rotate(180).save(other := tmp_path / "b.png")
    page.open(other)
    work = {"examples": [example]}
    (tmp_path / "bank.safetensors").write_bytes(page.post("files/bank", "cup", {}, **work).content)
    for places in {}, {"cup": (0.1, 0.9)}:
        mask, answer = page.file("mask", "cup", places, **work), page.mask("cup", places, **work)
        assert np.array_equal(by_command(cli, answer, "b"), mask) and len(np.unique(mask)) == 2
        assert answer["messages"] == ["Using examples from 1 photograph."]
        assert np.array_equal(page.file("mask", "new, cup", places, **work), 2 * np.array(mask))


def test_it_starts_from_a_given_bank(tiny, dino, path):
    bank = maviseg.harvest([path], dino, "sky, sea", masks=[np.tri(67, 90)])
    page = Page(Setup(path, maviseg.Segmenter(tiny("dino"), bank=bank), ["--bank", "given"]))
    work = {"given": page.client.get("/api/setup").json()["given"], "background": False}
    assert page.mask("sky, sea", {}, **work)["command"].count("--bank") == 1
    work["examples"] = [page.example("sky, sea", {}, **work)]
    answer = page.mask("sky, sea", {}, **work)
    assert "--bank bank.safetensors" in answer["command"] and "2 photo" in answer["messages"][0]


def test_a_tab_from_before_a_restart_cannot_name_another_banks_classes(tiny, dino, path):
    banks = (
        maviseg.harvest([path], dino, names, masks=[np.tri(67, 90)])
        for names in ("sky, sea", "sea, sky")
    )
    first, second = (
        Page(Setup(path, maviseg.Segmenter(tiny("dino"), bank=bank))) for bank in banks
    )
    old, new = (page.client.get("/api/setup").json()["given"] for page in (first, second))
    assert old["id"] != new["id"]
    assert "another bank" in second.mask("sky, sea", {}, given=old, background=False)["error"]


def test_the_models_arrive_or_fail_to(dino, path):
    bundled = ASSETS / "demo.jpg", ASSETS / "demo.safetensors", ()
    page, failing = Page(Setup(*bundled, coming := Future())), Page(Setup(*bundled, no := Future()))
    first = page.photograph
    assert page.mask()["picture"]
    page.open(path)
    assert "which are loading" in page.mask()["error"]
    coming.set_result(Setup(path, dino))
    setup = page.client.get("/api/setup").json()
    assert not (setup["waiting"] or setup["limitation"]) and setup["photograph"]["name"] == str(
        path
    )
    page.photograph = first
    assert page.mask()["command"].startswith("maviseg segment")
    no.set_exception(OSError("no network"))
    setup = failing.client.get("/api/setup").json()
    assert not setup["waiting"] and "could not be loaded: no network" in setup["limitation"]


def test_what_is_kept_is_bounded_and_what_was_dropped_is_named(dino, photo, tmp_path, monkeypatch):
    monkeypatch.setattr(service, "PREPARED_BYTES", 50 * 10**6)
    monkeypatch.setattr(service, "FILE_BYTES", 1)
    page, opened = Page(Setup(ASSETS / "demo.jpg", dino)), []
    for turn in (0, 1, 0, 2):
        photo.rotate(turn).save(path := tmp_path / f"{turn}.png")
        opened.append(page.open(path).json()["id"])
        page.mask()
    replies = [page.client.get(f"/api/photographs/{key}") for key in opened]
    assert [reply.status_code for reply in replies] == [200, 410, 200, 200]
    assert replies[1].json() == {"dropped": opened[1]}
    assert page.mask(examples=[page.example() | {"photograph": "gone"}]) == {"dropped": "gone"}


def test_what_nobody_uses_is_dropped(monkeypatch):
    kept, now = cache.Cache(10), [0]
    monkeypatch.setattr(cache.time, "monotonic", lambda: now[0])
    for key in "ab":
        kept.put(key, key, 1)
    now[0] = 100
    assert kept["a"] == "a"
    now[0] = cache.IDLE_SECONDS + 1
    kept.drop_idle()
    assert "a" in kept and "b" not in kept
    kept.put("large", "large", 99)
    assert "large" in kept and "a" not in kept


def test_bad_requests_say_why(page, tmp_path):
    assert "alpha" in page.mask(alpha=7)["messages"][0]
    assert page.mask(view="other")["error"].startswith("view:")
    refused = page.client.post("/api/mask", content="a", headers={"Content-Length": str(2**25)})
    assert refused.status_code == 413 and "limit of 16 MiB" in refused.json()["error"]
    assert page.client.post("/api/mask", content=iter([b"a" * 2**25])).status_code == 413
    sheet = page.example()["sheet"]
    assert (
        "another picture"
        in page.mask(sheet=sheet | {"start": sheet["start"] | {"width": 9999}})["error"]
    )
    edit = {"kind": "paint", "piece": {"box": [0, 0, 2, 2], "runs": [10**8]}}
    assert "don't fit" in page.mask(sheet=sheet | {"edits": [edit]})["error"]
    assert "at most 2000" in page.mask(sheet=sheet | {"edits": [edit] * 2001})["error"]
    for route in ("/../routes.py", "/%2e%2e/routes.py", f"/{ASSETS / 'demo.jpg'}"):
        assert page.client.get(route).status_code == 404
    (broken := tmp_path / "broken.jpg").write_text("not a picture")
    page.open(broken)
    assert page.mask()["error"].startswith("cannot read broken.jpg:")
