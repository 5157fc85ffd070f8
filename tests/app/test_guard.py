"""The guard, in front of a server that always agrees."""

import pytest
from starlette.responses import Response
from starlette.testclient import TestClient

from maviseg.app.guard import Guard, names_to_answer, token_for


def status(host, *started):
    client = TestClient(Guard(Response(), names_to_answer(*started)))
    return client.get("/", headers={"Host": host}).status_code


@pytest.mark.parametrize(
    ("started", "answered", "refused"),
    [
        (("127.0.0.1", "127.0.0.1", ()), ["LocalHost:80", "[::1]:7860", "127.0.0.1"], ["", "[x"]),
        (("My-Laptop", "127.0.1.1", ()), ["my-laptop:7860", "my-laptop.", "127.0.1.1:1"], []),
        (
            ("::1", "::1", ["https://Lab.invalid:8443/x"]),
            ["lab.invalid", "[::1]"],
            ["a.lab.invalid"],
        ),
        (("0.0.0.0", "0.0.0.0", ["bücher.invalid"]), ["xn--bcher-kva.invalid", "0.0.0.0:1"], []),
    ],
)
def test_it_answers_to_its_own_names_and_those_allowed(started, answered, refused):
    assert {status(host, *started) for host in answered} == {200}
    assert {status(host, *started) for host in ["other.invalid", *refused]} == {400}


def test_any_name_does_on_the_network_or_when_allowed():
    assert status("other.invalid", "0.0.0.0", "0.0.0.0", ()) == 200
    assert status("other.invalid", "localhost", "127.0.0.1", ["*"]) == 200
    with pytest.raises(ValueError, match="--allow-host must be"):
        names_to_answer("localhost", "127.0.0.1", ["http://"])


def test_another_sites_form_is_refused_and_a_refusal_names_the_flag():
    client = TestClient(Guard(Response(), {"testserver"}))
    assert client.post("/").status_code == 403
    reply = client.post("/", headers={"X-Maviseg": "1"})
    assert reply.status_code == 200
    assert reply.headers["Content-Security-Policy"].startswith("default-src 'self'")
    assert "--allow-host lab.invalid" in client.get("/", headers={"Host": "lab.invalid:80"}).text


def test_any_address_but_loopback_needs_the_token(monkeypatch):
    assert token_for("127.0.0.1", False) is token_for("::1", False) is None
    tokens = token_for("0.0.0.0", False), token_for("192.0.2.1", False), token_for("::1", True)
    assert len(set(tokens)) == 3 and min(map(len, tokens)) >= 32
    client = TestClient(Guard(Response(), {"testserver"}, token := tokens[0]))
    for path in "/", "/index.html", "/api/setup", "/api/thumbnails/a.js":
        tries = "", "?token=", f"?token={token[:-1]}", "?token=é", f"?token={token}"
        assert [client.get(path + each).status_code for each in tries] == [401] * 4 + [200]
    assert client.get("/main.js").status_code == 200
    assert client.post(f"/api/sheets?token={token}").status_code == 403
    monkeypatch.setenv("MAVISEG_APP_TOKEN", "short")
    with pytest.raises(ValueError, match="16 or more"):
        token_for("0.0.0.0", False)
