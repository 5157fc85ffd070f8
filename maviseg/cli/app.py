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

from maviseg.app.models import Setup
from maviseg.cli import console
from maviseg.cli.demo import ASSETS
from maviseg.cli.flags import App
from maviseg.cli.options import ModelOptions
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


def run(flags: App) -> None:
    photograph, backbone = flags.photograph, flags.backbone
    extras.require("app", "pydantic", "starlette", "uvicorn", "cv2")
    backbone.keywords()  # mistakes are refused before any model is loaded
    if photograph:
        images.read_image(photograph)
    load = functools.partial(_with_models, photograph, backbone, flags.bank)
    coming = Future[Setup]()
    loader = threading.Thread(target=_fulfil, args=(coming, load), daemon=True)
    with _listen(flags.host, flags.port) as listener, contextlib.suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up then too
        from maviseg.app import guard, server

        names = guard.names_to_answer(flags.host, listener.getsockname()[0], flags.allow_host or ())
        host = f"[{flags.host}]" if ":" in flags.host else flags.host
        url = f"http://{host}:{listener.getsockname()[1]}"

        def announce() -> None:
            console.say(f"Open {url} in a browser. Ctrl-C stops it.")
            # With no desktop, Python would start a text browser in this terminal.
            desktop = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
            if flags.browser and desktop and sys.stdout.isatty():
                webbrowser.open(url)
            if backbone.model is None:
                loader.start()

        stand_in = Setup(_bundled() / "demo.jpg", _bundled() / "demo.safetensors", (), coming)
        server.serve(stand_in if backbone.model is None else load(), listener, names, announce)
    if loader.is_alive():
        os._exit(0)  # Python would wait for the download's own threads, or end them with a crash
