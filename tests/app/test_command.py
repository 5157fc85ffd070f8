"""What `maviseg app` does before, and apart from, the page."""

import importlib.util
import socket

from tests.exporting.folders import LABELS, NAMES, write_masks


def test_mistakes_get_one_line(cli, tmp_path, monkeypatch):
    def says(message, *arguments):
        output = cli("app", *arguments, status=1)
        assert message in output and len(output.splitlines()) == 1

    says("must be like 448", "--resolution", "large")
    says("cannot read", tmp_path / "absent.jpg", "--model", "any")
    says("give the photographs too", "--masks", tmp_path)
    write_masks({"a.jpg": (LABELS, NAMES)}, tmp_path / "photos", masks := tmp_path / "masks")
    says("is a mask, not a photograph", masks / "a.png")
    says("holds no photographs, only masks", masks)
    says("--masks must be a folder", tmp_path / "photos", "--masks", masks / "a.png")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        says("already in use. Try another --port", "--port", taken.getsockname()[1])
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    says('pip install -e ".[app]"')
