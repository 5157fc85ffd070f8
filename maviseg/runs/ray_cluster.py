"""Starting or joining a Ray, and seeing that its machines have this maviseg."""

import contextlib
import logging
import os
import secrets
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

from maviseg.common import extras

_ANSWER_SECONDS = 20
_QUIET = {"logging_level": logging.CRITICAL, "log_to_driver": False}


def release_finder() -> Callable[[], str]:
    """A nested function is sent as its code, so it can run where there is no maviseg."""

    def release() -> str:
        import hashlib
        import pathlib

        try:
            import maviseg
        except ImportError:
            return "no maviseg"
        sources = sorted(pathlib.Path(maviseg.__file__).parent.rglob("*.py"))
        digest = hashlib.sha256("".join(path.read_text("utf-8") for path in sources).encode())
        return f"maviseg {maviseg.__version__} ({digest.hexdigest()[:8]})"

    return release


def mismatch(place: str, theirs: str, own: str) -> str:
    return f"the worker on {place} has {theirs}, and this machine {own}. Install the same on both"


def working_nodes() -> list[dict[str, Any]]:
    import ray

    return [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]


def on_node(node: str) -> dict[str, Any]:
    return {"label_selector": {"ray.io/node-id": node}}


def _require_this_release() -> None:
    import ray

    own, asking = release_finder()(), ray.remote(num_cpus=0)(release_finder())
    places = {asking.options(**on_node(node["NodeID"])).remote(): node for node in working_nodes()}
    # One that is slow or dying is asked again if it ever gets work.
    for answer in ray.wait(list(places), num_returns=len(places), timeout=_ANSWER_SECONDS)[0]:
        with contextlib.suppress(ray.exceptions.RayError):
            if (theirs := ray.get(answer)) != own:
                raise ValueError(mismatch(places[answer]["NodeManagerAddress"], theirs, own))


def _join(address: str) -> None:
    """Ray itself would go on trying for many minutes."""
    import ray

    joined: futures.Future[Any] = futures.Future()

    def join() -> None:
        try:
            joined.set_result(ray.init(address, **_QUIET))
        except Exception as error:
            joined.set_exception(error)

    threading.Thread(target=join, daemon=True).start()
    try:
        joined.result(_ANSWER_SECONDS)
    except Exception as error:
        late = isinstance(error, futures.TimeoutError)
        cause = f"it didn't answer within {_ANSWER_SECONDS} s" if late else str(error).rstrip(".")
        raise ConnectionError(
            f"cannot join the Ray at {address}: {cause}. Run this on one of its machines, with "
            "auto or the HOST:PORT that `ray start` printed, or use --ray local"
        ) from error


@contextlib.contextmanager
def connected(address: str) -> Iterator[None]:
    extras.require("ray", "ray", "pyarrow", "pandas")
    if "://" in address:
        raise ValueError(
            "--ray takes local, auto or HOST:PORT: Ray Data can't work through a client"
        )
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    if address == "local":
        # Ray reads these as it is imported. The first keeps it to loopback on any system, and the
        # others keep out this machine's other users.
        os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
        os.environ |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    import ray

    os.environ.setdefault("RAY_BACKEND_LOG_LEVEL", "fatal")  # or its C++ writes to the terminal
    if address == "local":
        ray.init("local", include_dashboard=False, **_QUIET)
    else:
        _join(address)
    try:
        if address != "local":
            _require_this_release()
        yield
    finally:
        ray.shutdown()
