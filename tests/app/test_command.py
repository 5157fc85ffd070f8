"""What `maviseg app` does before, and apart from, the page."""

import importlib.util
import socket
from concurrent.futures import Future

import pytest

import maviseg
from maviseg.app.tab import Setup, Tab
from maviseg.cli.demo import ASSETS


def test_mistakes_get_one_line(cli, tmp_path, monkeypatch):
    def says(message, *arguments):
        output = cli("app", *arguments, status=1)
        assert message in output and len(output.splitlines()) == 1

    says("must be like 448", "--resolution", "large")
    says("cannot read", tmp_path / "absent.jpg", "--model", "any")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        says("already in use. Try another --port", "--port", taken.getsockname()[1])
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    says('pip install -e ".[app]"')


def test_clicks_follow_their_class():
    tab = Tab(Setup(ASSETS / "demo.jpg", ASSETS / "demo.safetensors"))
    tab.click("object", 0, 0.5)
    tab.click("background", 1, 1)
    tab.name_classes("background , dog,, cat")
    assert tab.clicks == [("dog", 0, 256), ("background", 511, 511)]
    tab.name_classes("dog, cat")
    assert tab.clicks == [("dog", 0, 256)]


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
