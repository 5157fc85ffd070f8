"""The guard in front of a server that only echoes."""

import json

import pytest
from starlette.requests import Request
from starlette.responses import Response
from starlette.testclient import TestClient

from maviseg.app.guard import Guard

EVENTS = "/gradio_api/queue/join"


async def echo(scope, receive, send):
    await Response(await Request(scope, receive).body())(scope, receive, send)


@pytest.fixture
def client(tmp_path):
    return TestClient(Guard(echo, tmp_path / "uploads"))


def test_only_the_pages_routes_pass(client):
    for path, status in ("/", 200), ("/assets/a.js", 200), ("/gradio_api/file=a.txt", 404):
        reply = client.get(path)
        assert reply.status_code == status
        assert reply.headers["Content-Security-Policy"].startswith("default-src 'self'")


def test_an_event_may_name_only_an_upload(client, tmp_path, monkeypatch):
    def post(path):
        return client.post(EVENTS, json={"data": [{"path": str(path)}]})

    assert post(own := tmp_path / "uploads/a.png").json() == {"data": [{"path": str(own)}]}
    monkeypatch.chdir(tmp_path)
    for path in (tmp_path / "uploads/../a.png", "uploads/a.png", tmp_path / "uploads"):
        assert post(path).status_code == 400 and "not uploaded" in post(path).text


def test_the_size_limit_of_an_event(client):
    fits = json.dumps("a" * (2**20 - 2))
    assert client.post(EVENTS, content=fits).text == fits
    assert "limit of 1 MiB" in client.post(EVENTS, content=fits + " ").text
