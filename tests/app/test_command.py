"""What `maviseg app` does before, and apart from, the page."""

import importlib.util
import socket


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
