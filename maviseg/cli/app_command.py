import contextlib
import os
import signal
import socket
import sys
import webbrowser
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from maviseg import extras
from maviseg.app.tab import NEEDS_A_MODEL, Setup
from maviseg.cli import console
from maviseg.cli.demo import ASSETS
from maviseg.cli.options import MODEL_HELP, Bank, ModelOptions, model_option, with_option_groups
from maviseg.io import images
from maviseg.segmenter import Segmenter


@dataclass
class _ModelOrBundled(ModelOptions):
    model: Annotated[
        str | None, model_option(help=f"{MODEL_HELP} Without one, only the bundled photograph.")
    ] = None


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise OSError(f"cannot listen on {host}:{port}: {cause}. Try another --port") from error


def _setup(photograph: Path | None, backbone: ModelOptions, bank: Path | None) -> Setup:
    # The page shows these paths in a command.
    assets = ASSETS.relative_to(Path.cwd()) if ASSETS.is_relative_to(Path.cwd()) else ASSETS
    if backbone.model is None:
        return Setup(assets / "demo.jpg", assets / "demo.safetensors")
    console.say(f"Loading {backbone.model}")
    flags = []
    for name, value in (vars(backbone) | {"bank": bank}).items():
        if value is not None and value is not False:
            flags += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
    segmenter = Segmenter(bank=bank, **backbone.keywords())
    return Setup(photograph or assets / "demo.jpg", segmenter, flags)


@with_option_groups
def app(
    photograph: Annotated[Path | None, Argument(help="The one to open first.")] = None,
    *,
    backbone: _ModelOrBundled,
    bank: Bank = None,
    host: Annotated[str, Option(help="The address to listen on. There is no login.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free one.")] = 7860,
    browser: Annotated[bool, Option(help="Open the page, if run from a terminal.")] = True,
) -> None:
    """Click on a photograph in a browser, and see the mask at once."""
    extras.require("app", "gradio")
    if backbone.model is None and (photograph or bank or backbone != _ModelOrBundled()):
        raise ValueError(NEEDS_A_MODEL if photograph else "those options need a --model")
    if photograph:
        images.read_image(photograph)  # a bad one is refused before the model is loaded
    os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"
    with _listen(host, port) as listener, contextlib.suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up then too
        from maviseg.app import server

        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"

        def announce() -> None:
            console.say(f"Open {url} in a browser. Ctrl-C stops it.")
            # With no desktop, Python would start a text browser in this terminal.
            desktop = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
            if browser and desktop and sys.stdout.isatty():
                webbrowser.open(url)

        server.serve(_setup(photograph, backbone, bank), listener, announce)
