import contextlib
import functools
import os
import signal
import socket
import sys
import threading
import webbrowser
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from maviseg.app.models import Setup
from maviseg.cli import console
from maviseg.cli.demo import ASSETS
from maviseg.cli.options import Bank, ModelOptions, with_option_groups
from maviseg.common import extras
from maviseg.io import images
from maviseg.segmenter import Segmenter


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise OSError(f"cannot listen on {host}:{port}: {cause}. Try another --port") from error


def _bundled() -> Path:
    """The page shows paths in this folder in a command."""
    return ASSETS.relative_to(Path.cwd()) if ASSETS.is_relative_to(Path.cwd()) else ASSETS


def _with_models(photograph: Path | None, backbone: ModelOptions, bank: Path | None) -> Setup:
    console.say(f"Loading {backbone.model or 'the default models'}")
    flags = []
    for name, value in (vars(backbone) | {"bank": bank}).items():
        if value is not None and value is not False:
            flags += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
    segmenter = Segmenter(bank=bank, **backbone.keywords())
    _ = segmenter.source  # the default models would wait for the first words
    return Setup(photograph or _bundled() / "demo.jpg", segmenter, flags)


def _fulfil(future: Future[Setup], load: Callable[[], Setup]) -> None:
    try:
        future.set_result(load())
        console.say("The models are ready")
    except Exception as error:  # the page says why, whatever it was
        future.set_exception(error)
        console.complain(f"warning: only the bundled photograph is offered, since {error}")


@with_option_groups
def app(
    photograph: Annotated[Path | None, Argument(help="The one to open first.")] = None,
    *,
    backbone: ModelOptions,
    bank: Bank = None,
    host: Annotated[str, Option(help="The address to listen on. There is no login.")] = "127.0.0.1",
    allow_host: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Also answer to this name, as behind a proxy. Repeatable."),
    ] = None,
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free one.")] = 7860,
    browser: Annotated[bool, Option(help="Open the page, if run from a terminal.")] = True,
) -> None:
    """Name things or click on them in a browser, and see their masks at once."""
    extras.require("app", "pydantic", "starlette", "uvicorn", "cv2")
    backbone.keywords()  # mistakes are refused before any model is loaded
    if photograph:
        images.read_image(photograph)
    load, coming = functools.partial(_with_models, photograph, backbone, bank), Future[Setup]()
    loader = threading.Thread(target=_fulfil, args=(coming, load), daemon=True)
    with _listen(host, port) as listener, contextlib.suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up then too
        from maviseg.app import guard, server

        names = guard.names_to_answer(host, listener.getsockname()[0], allow_host or ())
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"

        def announce() -> None:
            console.say(f"Open {url} in a browser. Ctrl-C stops it.")
            # With no desktop, Python would start a text browser in this terminal.
            desktop = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
            if browser and desktop and sys.stdout.isatty():
                webbrowser.open(url)
            if backbone.model is None:
                loader.start()

        stand_in = Setup(_bundled() / "demo.jpg", _bundled() / "demo.safetensors", (), coming)
        server.serve(stand_in if backbone.model is None else load(), listener, names, announce)
    if loader.is_alive():
        os._exit(0)  # Python would wait for the download's own threads, or end them with a crash
