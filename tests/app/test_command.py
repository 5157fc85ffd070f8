"""What `maviseg app` does before, and apart from, the page."""

import importlib.util
import re
import socket

from maviseg.app.tab import Setup, Tab
from maviseg.cli.demo import ASSETS
from tests.support import ROOT


def test_mistakes_get_one_line(cli, tmp_path, monkeypatch):
    def says(message, *arguments):
        output = cli("app", *arguments, status=1)
        assert message in output and len(output.splitlines()) == 1

    says("need a model", ASSETS / "demo.jpg")
    says("need a --model", "--keep-aspect")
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


def test_the_page_uses_only_the_public_api():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "maviseg/app").glob("*.py"))
    assert set(re.findall(r"(?:from|import) (maviseg(?:\.\w+)?)", source)) == {
        "maviseg",
        "maviseg.app",
    }
