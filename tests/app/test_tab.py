"""A tab's state and what is drawn from it, with no browser."""

import base64
import io
import re
import shlex
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image

import maviseg
from maviseg.app import markup
from maviseg.app.tab import ALONG_EDGES, REFINED, UNREFINED, Controls, Setup, Tab, cutout, not_found
from maviseg.cli.demo import ASSETS
from tests.support import clustered

CONTROLS = Controls("", True, ALONG_EDGES, 0.7, 9)
CLICKS = {"object": [(22, 33)], "background": [(81, 6)]}


@pytest.fixture
def tab(photo, tmp_path, monkeypatch):
    """On a stored capture of a photograph that isn't square, with a click for each class."""
    monkeypatch.chdir(tmp_path)
    photo.save(path := tmp_path / "a b.png")
    capture = maviseg.Capture(torch.randn(48, 2), clustered(48, 12), (6, 8), ("x", "y"))
    capture.save(tmp_path / "capture")
    tab = Tab(Setup(path, tmp_path / "capture"))
    tab.click("object", 0.25, 0.5)
    assert tab.segment(CONTROLS, preview=True) is None
    tab.click("background", 0.9, 0.1)
    return tab


def test_a_click_lands_on_its_pixel_or_the_nearest(tab):
    for across, down in (-0.1, -0.1), (1, 1), (0.999, 0):
        tab.click("object", across, down)
    assert [click[1:] for click in tab.clicks] == [(22, 33), (81, 6), (0, 0), (89, 66), (89, 0)]


def test_opening_a_photograph_drops_the_clicks_unless_it_fails(tab):
    photograph = tab.setup.photograph
    tab.open(photograph, "again.png")
    assert (tab.clicks, tab.name) == ([], "again.png") and "prepare" not in tab.ready.seconds
    tab.click("object", 0, 0)
    photograph.write_text("damaged")
    with pytest.raises(ValueError, match=r"^cannot read mine\.png:"):
        tab.open(photograph, "mine.png")
    assert len(tab.clicks) == 1 and tab.name == "again.png"


@pytest.mark.parametrize("view", [UNREFINED, REFINED, ALONG_EDGES])
def test_the_mask_is_the_librarys_and_the_commands(view, tab, cli, tmp_path):
    controls = CONTROLS._replace(view=view)
    options = {"alpha": 0.7, "neighbors": 9, "iterations": 0 if view == UNREFINED else 30}
    expected = tab.ready(clicks=CLICKS, edges=view == ALONG_EDGES, **options)
    assert np.array_equal(tab.segment(controls, preview=False).labels, expected.labels)
    program, *arguments = shlex.split(tab.command(controls))
    cli(*arguments)
    assert program == "maviseg"
    assert np.array_equal(Image.open(tmp_path / "masks/capture.png"), expected.labels)


def test_only_the_preview_is_reduced(tab, monkeypatch):
    monkeypatch.setattr("maviseg.app.tab.PREVIEW_SIDE", 45)
    assert [tab.segment(CONTROLS, each).labels.shape for each in (1, 0)] == [(34, 45), (67, 90)]


def test_words(tiny, photo, tmp_path):
    photo.save(path := tmp_path / "a.png")
    segmenter = maviseg.Segmenter(tiny("clip"))
    tab = Tab(Setup(path, segmenter, ["--model", "m"]))
    assert tab.by_words and not tab.setup.takes_clicks and tab.segment(CONTROLS, True) is None
    tab.name = "-a.png"
    for background, flag in (True, "--background"), (False, "--no-background"):
        controls = CONTROLS._replace(words="dog, cat", background=background)
        assert tab.segment(controls, True).classes == ("background", "dog", "cat")[not background :]
        assert tab.command(controls) == (
            f"maviseg segment ./-a.png --model m --concepts 'dog, cat' {flag} --edges "
            "--alpha 0.7 --neighbors 9 --out masks"
        )


def test_what_was_not_found_and_the_cutout(tab):
    result = tab.segment(CONTROLS, preview=False)
    picture = np.array(cutout(result, "background"))
    assert np.array_equal(picture[..., :3], result.image) and result.image.mode == "RGB"
    assert ((picture[..., 3] > 127) == result.labels).mean() > 0.99 and picture[..., 3].max() == 255
    with pytest.raises(ValueError, match="no dog in the mask"):
        cutout(result, "dog")
    assert not_found(replace(result, classes=("a", "b", "Background", "c"))) == ["c"]


def test_the_markup_shows_the_mask_and_escapes_what_users_typed(tab):
    tab.name_classes("<i>, background")
    result = tab.segment(CONTROLS, preview=True)
    tab.ready.seconds = {"diffuse": 0.0123}
    page = markup.picture(tab, result, ["<b>", "two"])
    assert "&lt;b&gt;<br>two" in page and '#ff0000"></i>&lt;i&gt;' in page
    assert "left:25.000%;top:50.000%;background:#ff0000" in page and "top:9.701%" in page
    assert '#262626"></i>background' in page
    assert "--aspect:1.34328" in page and "<span>diffusion <b>12.3 ms</b></span></p>" in page
    shown = Image.open(io.BytesIO(base64.b64decode(re.search('base64,(.*?)"', page)[1])))
    red, green, _ = np.array(shown, int).transpose(2, 0, 1)
    assert ((red - green > 64) == (result.labels == 0)).mean() > 0.9
    assert "background:#fff" in markup.picture(tab, None, [])


def test_clicks_follow_their_class():
    tab = Tab(Setup(ASSETS / "demo.jpg", ASSETS / "demo.safetensors"))
    tab.click("object", 0, 0.5)
    tab.click("background", 1, 1)
    tab.name_classes("background , dog,, cat")
    assert tab.clicks == [("dog", 0, 256), ("background", 511, 511)]
    tab.name_classes("dog, cat")
    assert tab.clicks == [("dog", 0, 256)]
    tab.name_classes("Cat, big   dog, cat")
    assert tab.classes == ["cat", "big dog"] and tab.clicks == [("big dog", 0, 256)]
    with pytest.raises(ValueError, match="Name the classes"):
        tab.name_classes(" , ")


def test_a_tab_moves_on_to_the_models_when_they_arrive(tiny, tmp_path):
    photograph, capture, coming = ASSETS / "demo.jpg", ASSETS / "demo.safetensors", Future()
    setup = Setup(photograph, capture, (), coming)
    idle, clicked = Tab(setup), Tab(setup)
    clicked.click("object", 0.5, 0.5)
    assert not idle.catch_up() and "are loading" in idle.setup.limitation
    with pytest.raises(ValueError, match="need the models, which are loading"):
        idle.open(tmp_path / "own.jpg", "own.jpg")
    coming.set_result(Setup(photograph, maviseg.Segmenter(tiny("siglip"))))
    assert idle.catch_up() and clicked.catch_up() and not idle.catch_up()
    assert idle.by_words and Tab(setup).by_words and idle.setup.limitation is None
    assert not clicked.by_words and clicked.clicks == [("object", 256, 256)]

    (failed := Future()).set_exception(OSError("no network"))
    tab = Tab(Setup(photograph, capture, (), failed))
    assert not tab.catch_up() and "could not be loaded: no network" in tab.setup.limitation


def test_clicks_do_not_move_to_another_photograph(tiny, photo, tmp_path):
    photo.save(own := tmp_path / "own.png")
    tab = Tab(Setup(ASSETS / "demo.jpg", ASSETS / "demo.safetensors", (), coming := Future()))
    tab.click("object", 1, 1)
    coming.set_result(Setup(own, maviseg.Segmenter(tiny("dino"))))
    assert tab.catch_up() and (tab.clicks, tab.name, tab.by_words) == ([], str(own), False)


def test_examples_carry_over_to_the_next_photograph(tiny, photo, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    photo.save(first := tmp_path / "a.png")
    photo.rotate(180).save(second := tmp_path / "b.png")
    segmenter = maviseg.Segmenter(tiny("dino"))
    tab = Tab(Setup(first, segmenter, ["--model", str(tiny("dino"))]))
    with pytest.raises(ValueError, match="no mask to learn from"):
        tab.add_example(CONTROLS)
    tab.click("object", 0.25, 0.5)
    tab.click("background", 0.9, 0.1)
    for _ in range(2):  # the second replaces the first
        mask = tab.segment(CONTROLS, preview=False)
        tab.add_example(CONTROLS)
    assert torch.equal(tab.lesson.bank.sums, maviseg.harvest([first], segmenter, masks=[mask]).sums)
    tab.name_classes("woman, background")
    tab.open(second, "b.png")
    (tmp_path / "bank.safetensors").write_bytes(tab.lesson.file())
    for _ in range(2):  # as it opens, and after a correction
        result = tab.segment(CONTROLS, preview=False)
        cli(*shlex.split(tab.command(CONTROLS))[1:])
        assert result.classes == ("woman", "background")
        assert np.array_equal(Image.open("masks/b.png"), result.labels)
        tab.click("woman", 0.1, 0.9)
    tab.add_example(CONTROLS)
    assert tab.lesson.bank.images == 2
    tab.forget_examples()
    assert tab.segment(CONTROLS, preview=True) is None


def test_it_starts_from_a_given_bank_of_examples(tiny, photo, tmp_path):
    photo.save(path := tmp_path / "a.png")
    bank = maviseg.harvest(
        [path], maviseg.Segmenter(tiny("dino")), "sky, sea", masks=[np.tri(67, 90)]
    )
    tab = Tab(Setup(path, maviseg.Segmenter(tiny("dino"), bank=bank), ["--bank", "given"]))
    assert tab.classes == ["sky", "sea"] and tab.command(CONTROLS).count("--bank") == 1
    tab.add_example(CONTROLS)
    assert tab.lesson.bank.images == 2 and "--bank bank.safetensors" in tab.command(CONTROLS)
