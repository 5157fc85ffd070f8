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
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from maviseg.cli import console
from maviseg.cli.demo import ASSETS
from maviseg.cli.flags import App
from maviseg.common import extras
from maviseg.core.prototypes import PrototypeBank
from maviseg.io import images
from maviseg.models.loading.errors import ModelError
from maviseg.segmenter import Segmenter

if TYPE_CHECKING:  # they need the extra, which is asked for first
    from maviseg.app.models import Setup
    from maviseg.review.folder import Folder

_USUAL_MASKS = Path("masks")


def _listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise OSError(f"cannot listen on {host}:{port}: {cause}. Try another --port") from error
    # Without this, a small answer waits 40 ms for the browser to acknowledge its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _bundled() -> Path:
    """The page shows paths in this folder in a command."""
    return ASSETS.relative_to(Path.cwd()) if ASSETS.is_relative_to(Path.cwd()) else ASSETS


def _as_typed(values: dict[str, Any]) -> list[str]:
    words = []
    for name, value in values.items():
        if value is not None and value is not False:
            words += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
    return words


def _with_models(flags: App, early: "Setup", bank: PrototypeBank | None) -> "Setup":
    console.say(f"Loading {flags.backbone.model or 'the default models'}")
    apart = flags.apart.keywords()
    options: dict[str, Any] = flags.backbone.keywords() | apart | {"objects": False}
    segmenter = Segmenter(bank=bank, **options)  # each call says whether it wants objects
    _ = segmenter.source  # the default models would wait for the first words
    photograph = early.photograph and (flags.photograph or early.photograph)
    setup = replace(early, photograph=photograph, model=segmenter, successor=None)
    remark = None
    try:
        if apart:
            segmenter.object_models.describe(setup.takes_words)
    except (ModelError, OSError) as error:
        if flags.apart.sam:
            raise
        apart, remark = {}, f"Objects are off, since {error}"
        console.complain(f"warning: {remark}")
    typed = _as_typed(vars(flags.backbone) | {"bank": flags.bank} | apart)
    return replace(setup, flags=typed, objects=bool(apart), remark=remark)


def _fulfil(future: "Future[Setup]", load: Callable[[], "Setup"]) -> None:
    try:
        future.set_result(load())
        console.say("The models are ready")
    except Exception as error:  # the page says why, whatever it was
        future.set_exception(error)
        console.complain(f"warning: the app goes on without the models, since {error}")


def _before_the_models(flags: App, bank: PrototypeBank | None) -> "tuple[Setup, Folder | None]":
    from maviseg.app.models import Setup
    from maviseg.app.service import require_photograph
    from maviseg.review.folder import Folder
    from maviseg.review.search import Search, listed
    from maviseg.review.settings import read_search

    photograph, words = flags.photograph, flags.words.read()
    is_folder = bool(photograph and photograph.is_dir())
    if photograph and not is_folder:
        require_photograph(photograph, photograph)
        images.read_image(photograph)
    search = Search(background=flags.words.background is not False)
    if words:
        search.classes = listed(words)
    elif bank and bank.examples:  # their names may mean nothing
        classes = [{"name": name, "words": [name]} for name in bank.concepts]
        search = Search.model_validate({"classes": classes, "background": False, "by_name": False})
    if not (is_folder or flags.masks):
        stand_in = _bundled() / "demo.jpg", _bundled() / "demo.safetensors"
        return Setup(*stand_in, search=search), None
    if photograph is None:
        raise ValueError("give the photographs too: maviseg app PHOTOS --masks MASKS")
    folder = Folder(photograph, flags.masks or _USUAL_MASKS)
    stored = sum(bool(row.stamp) for row in folder.rows.values())
    console.say(
        f"{len(folder.rows):,} photographs, of which {stored:,} have masks in {folder.masks}"
    )
    search = read_search(folder, search, bool(words))
    return Setup(None, None, objects=flags.apart.objects, search=search), folder


def run(flags: App) -> None:
    extras.require("app", "pydantic", "starlette", "uvicorn", "cv2")
    import uvicorn

    from maviseg.app import guard, routes

    flags.backbone.keywords(), flags.apart.keywords()  # refused before any model is loaded
    bank = PrototypeBank.load(flags.bank) if flags.bank else None
    setup, folder = _before_the_models(flags, bank)
    load, coming = functools.partial(_with_models, flags, setup, bank), Future["Setup"]()
    loader = threading.Thread(target=_fulfil, args=(coming, load), daemon=True)
    with _listen(flags.host, flags.port) as listener, contextlib.suppress(KeyboardInterrupt):
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it cleans up then too
        (address, port, *_), others = listener.getsockname(), flags.allow_host or ()
        names = guard.names_to_answer(flags.host, address, others)
        token = guard.token_for(address, bool(others and folder))
        host = f"[{flags.host}]" if ":" in flags.host else flags.host
        url = f"http://{host}:{port}{f'/?token={token}' if token else ''}"
        behind = bool(folder) or flags.backbone.model is None
        setup = replace(setup, successor=coming) if behind else load()
        guarded = guard.Guard(routes.application(setup, folder), names, token)
        config = uvicorn.Config(guarded, log_level="error")
        console.say(f"Open {url} in a browser. Ctrl-C stops it.")
        # With no desktop, Python would start a text browser in this terminal.
        desktop = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
        if flags.browser and desktop and sys.stdout.isatty():
            webbrowser.open(url)
        if behind:
            loader.start()
        uvicorn.Server(config).run([listener])
    if loader.is_alive():
        os._exit(0)  # Python would wait for the download's own threads, or end them with a crash
