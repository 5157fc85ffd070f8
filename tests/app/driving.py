"""Running `maviseg app`, and using its page through Chromium."""

import contextlib
import os
import re
import shutil
import subprocess
import sys

from PIL import Image

# The command, refusing and reporting any address or name but this machine's.
_WATCHED = """
import sys
def watch(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo", "socket.gethostbyname"):
        target = arguments[1] if event == "socket.connect" else arguments[0]
        if "127.0.0.1" not in str(target):
            print("contacted", target, flush=True)
            raise OSError("not this machine")
sys.addaudithook(watch)
from maviseg.cli import main
main(sys.argv[1:])
"""
# Resolves, with the milliseconds since the next click, once its picture has been drawn.
_UNTIL_DRAWN = """(dots) => { window.drawn = new Promise((resolve) => {
    addEventListener("click", (click) => {
        const look = async () => {
            const shown = document.querySelectorAll(".dot").length;
            if (shown !== dots) return requestAnimationFrame(look);
            await document.querySelector("#picture img").decode();
            const painted = () => resolve(performance.now() - click.timeStamp);
            requestAnimationFrame(() => setTimeout(painted));
        };
        look();
    }, { once: true, capture: true });
    setTimeout(() => resolve(null), 60000);
}); }"""


@contextlib.contextmanager
def running_app(temporary, *arguments, hub=None):
    """Yields its address. It must contact nobody, stop cleanly, and leave no folder of its own.

    `hub` holds the environment variables that lead it to the default models.
    """
    command = [sys.executable, "-c", _WATCHED, "app", "--port", "0", *map(str, arguments)]
    environment = os.environ | {"TMPDIR": str(temporary), "HF_HUB_OFFLINE": "1"}
    # Whatever this machine has downloaded, the app has only the models that it is given.
    environment |= {"HF_HUB_CACHE": str(temporary / "hub")} | (hub or {})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, env=environment, **pipes) as process:
        try:
            said = ""
            while not (address := re.search(r"Open (http://127\.0\.0\.1:\d+)", said)):
                said += (line := process.stdout.readline())
                assert line, said
            yield address[1]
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
        self.page, self.requests = context.new_page(), []
        self.page.set_default_timeout(60_000)
        self.page.on("request", lambda request: self.requests.append(request.url))
        self._unanswered = set()
        self.page.on("request", lambda request: self._unanswered.add(request))
        for ending in ("requestfinished", "requestfailed"):
            self.page.on(ending, lambda request: self._unanswered.discard(request))
        self.page.goto(address)
        self.picture, self.dots = self.page.locator("#picture img"), self.page.locator(".dot")
        self.picture.wait_for()

    def sees(self, text, selector=".messages"):
        self.page.locator(selector, has_text=text).wait_for()

    def type(self, label, text):
        box = self.page.get_by_role("textbox", name=label)
        box.fill(text)
        box.press("Enter")

    def choose(self, name):
        self.page.get_by_role("radio", name=name, exact=True).check()

    def _until_drawn(self, dots, act):
        self.page.evaluate(_UNTIL_DRAWN, dots)
        act()
        milliseconds = self.page.evaluate("window.drawn")
        assert milliseconds, f"the picture never came to have {dots} dots"
        return milliseconds

    def click(self, across, down):
        """Returns the milliseconds until the new picture is on the screen."""
        box = self.picture.bounding_box()
        place = {"x": across * box["width"], "y": down * box["height"]}
        return self._until_drawn(self.dots.count() + 1, lambda: self.picture.click(position=place))

    def press(self, name, dots):
        self._until_drawn(dots, self.page.get_by_role("button", name=name, exact=True).click)

    def upload(self, path):
        self.page.locator("#upload input[type=file]").set_input_files(path)

    def drop(self, path):
        """Drags it in as from a file manager, which Playwright itself can't."""
        (area := self.page.locator("#upload")).scroll_into_view_if_needed()
        box, browser = area.bounding_box(), self.page.context.new_cdp_session(self.page)
        place = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        data = {"items": [], "files": [str(path)], "dragOperationsMask": 1}
        for kind in ("dragEnter", "dragOver", "drop"):
            browser.send("Input.dispatchDragEvent", {"type": kind, "data": data, **place})

    def shows_aspect(self, aspect):
        self.page.locator(f'.frame[style*="{aspect:.5f}"]').wait_for()

    def _until_idle(self):
        """A person looks at the mask before saving it, and doesn't click while it is on its way."""
        quiet = 0
        for _ in range(600):
            self.page.wait_for_timeout(100)
            quiet = 0 if any("/queue/" in each.url for each in self._unanswered) else quiet + 1
            if quiet == 3:
                return
        raise TimeoutError("the page never stopped waiting for the server")

    def download(self, kind):
        self._until_idle()
        with self.page.expect_download() as download:
            self.page.get_by_role("button", name=f"Save {kind}").click()
        return download.value.path()

    def save(self, kind):
        return Image.open(self.download(kind))

    def command(self):
        return self.page.locator("#command textarea").input_value()
