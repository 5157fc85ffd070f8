"""A tab's work, whatever becomes of the server."""

import contextlib
import http.client
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import maviseg
from tests.app import driving
from tests.app.driving import clicks_in

pytestmark = [pytest.mark.browser, pytest.mark.filterwarnings("ignore:clicks of different")]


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
    with driving.running_app(tmp_path, "--model", tiny("dino"), "--no-objects") as address:
        (visitor := visit(address)).open(*paths[:2])
        visitor.click(0.4, 0.3)
        visitor.click(0.9, 0.8, "right")
        visitor.press("Done")
        visitor.sees("examples from 1 photograph")
        by_examples = visitor.shown()
    visitor.page.mouse.click(*visitor.place(0.1, 0.9))
    visitor.sees("can't be reached")
    port = address.rpartition(":")[2]
    with driving.running_app(tmp_path, "--model", tiny("dino"), "--no-objects", "--port", port):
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
