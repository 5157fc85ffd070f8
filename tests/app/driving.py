"""Running `maviseg app`, and using its page through Chromium."""

import base64
import contextlib
import io
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys

from PIL import Image

# The command, refusing and reporting any address or name but this machine's.
_WATCHED = """
import sys
def watch(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
        target = arguments[1] if event == "socket.connect" else arguments[0]
        if "127.0.0.1" not in str(target) and "localhost" not in str(target):
            print("contacted", target, flush=True)
            raise OSError("not this machine")
sys.addaudithook(watch)
from maviseg.cli.main import main
main(sys.argv[1:])
"""
# Resolves, with the milliseconds since the next click, once its mask has been drawn.
_UNTIL_DRAWN = """() => { window.drawn = new Promise((resolve) => {
    addEventListener("pointerup", (click) => {
        const look = () => {
            if (document.body.ariaBusy === "true") return requestAnimationFrame(look);
            setTimeout(() => resolve(performance.now() - click.timeStamp));
        };
        requestAnimationFrame(look);
    }, { once: true });
}); }"""


class Address(str):
    """With the `process` that answers there."""


@contextlib.contextmanager
def running_app(temporary, *arguments, hub=None, limits=None, program=""):
    """Yields its address. It must contact nobody, stop cleanly, and leave no folder of its own.

    `hub` holds the environment variables that lead it to the default models. `limits`
    holds other values for the constants of `maviseg.app.service`. `program` runs first.
    """
    if limits:
        program += f"\nfrom maviseg.app import service\nvars(service).update({limits})"
    command = [sys.executable, "-c", program + _WATCHED, "app", "--port", "0", *map(str, arguments)]
    environment = os.environ | {"TMPDIR": str(temporary), "HF_HUB_OFFLINE": "1"}
    # Whatever this machine has downloaded, the app has only the models that it is given.
    environment |= {"HF_HUB_CACHE": str(temporary / "hub")} | (hub or {})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as process:
        try:
            said = ""
            while not (address := re.search(r"Open (http://\S+)", said)):
                said += (line := process.stdout.readline())
                assert line, said
            (address := Address(address[1])).process = process
            yield address
            if process.poll() == -signal.SIGKILL:  # by the test
                return
            process.terminate()
            said += process.communicate(timeout=60)[0]
        finally:
            process.kill()
    assert process.returncode == 0 and "contacted" not in said and "Traceback" not in said, said
    assert not list(temporary.glob("maviseg-*"))


@contextlib.contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # Without the system's, Playwright looks for its own and says how to install it.
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser.new_context(viewport={"width": 1366, "height": 768})
        browser.close()


class Visitor:
    def __init__(self, context, address):
        self.page, self.requests, self.errors = context.new_page(), [], []
        self.page.set_default_timeout(60_000)
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("pageerror", self.errors.append)
        self.page.goto(address)
        self.frame, self.dots = self.page.locator("#frame"), self.page.locator(".dot")
        self.settle()

    def settle(self):
        """Until the page shows the answer to all that was done."""
        self.page.locator("body[aria-busy=false]").wait_for()

    def sees(self, text, selector="#messages"):
        self.page.locator(selector, has_text=text).wait_for()

    def name(self, classes):
        (box := self.page.get_by_role("textbox", name="Classes")).fill(classes)
        box.press("Enter")
        self.settle()

    def classes(self):
        """In the order of their labels, and the chosen one."""
        radios = self.page.locator("#chosen input").all()
        names = [radio.get_attribute("aria-label") for radio in radios]
        return names, next(n for n, radio in zip(names, radios, strict=True) if radio.is_checked())

    def choose(self, name):
        self.page.get_by_role("radio", name=name, exact=True).click()
        self.settle()

    def tick(self, name):
        self.page.get_by_role("checkbox", name=name).click()
        self.settle()

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()
        self.settle()

    def keys(self, keys):
        self.page.keyboard.press(keys)
        self.settle()

    def place(self, across, down):
        """Where on the page these shares of the photograph's sides lie."""
        box = self.frame.bounding_box()
        return box["x"] + across * box["width"], box["y"] + down * box["height"]

    def click(self, across, down, button="left"):
        """Returns the milliseconds until the new mask is on the screen."""
        self.page.evaluate(_UNTIL_DRAWN)
        self.page.mouse.click(*self.place(across, down), button=button)
        self.settle()
        return self.page.evaluate("window.drawn")

    def drag(self, *places):
        self.page.mouse.move(*self.place(*places[0]))
        self.page.mouse.down()
        for place in places[1:]:
            self.page.mouse.move(*self.place(*place), steps=3)
        self.page.mouse.up()
        self.settle()

    def advanced(self):
        self.page.get_by_text("Advanced").click()

    def tiles(self):
        return self.page.locator(".tile").all_inner_texts()

    def turn_to(self, name):
        self.page.locator(".tile", has_text=name).click()
        self.page.mouse.move(700, 5)
        self.settle()

    def current(self):
        return self.page.locator("#name").inner_text()

    def export(self, form):
        self.page.get_by_role("combobox", name="Format").select_option(form)
        with self.page.expect_download() as download:
            self.press("Export")
        return download.value.path()

    def open(self, *paths):
        self.page.locator("#files").set_input_files(paths)
        self.settle()

    def drop(self, path):
        """Drags it in as from a file manager, which Playwright itself can't."""
        browser = self.page.context.new_cdp_session(self.page)
        data = {"items": [], "files": [str(path)], "dragOperationsMask": 1}
        for kind in ("dragEnter", "dragOver", "drop"):
            browser.send("Input.dispatchDragEvent", {"type": kind, "data": data, "x": 99, "y": 300})
        self.sees(path.name, "#photographs")
        self.settle()

    def shown(self):
        """The picture that lies over the photograph, if there is one."""
        if not (mask := self.page.locator("#mask")).is_visible():
            return None
        return Image.open(io.BytesIO(base64.b64decode(mask.get_attribute("src").split(",")[1])))

    def download(self, kind):
        with self.page.expect_download() as download:
            self.press(f"Save {kind}")
        return download.value.path()

    def save(self, kind):
        return Image.open(self.download(kind))

    def command(self):
        return self.page.locator("#command").input_value()


def clicks_in(command):
    clicks = {}
    for word in shlex.split(command):
        if match := re.fullmatch(r"(.+):(?:(\d+),(\d+))?", word):
            points = clicks.setdefault(match[1], [])
            points += [(int(match[2]), int(match[3]))] if match[2] else []
    return clicks
