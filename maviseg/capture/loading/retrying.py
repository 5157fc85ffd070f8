"""Asking a busy hub again, for a bounded time."""

import contextlib
import email.utils
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from maviseg.capture.loading.errors import BusyHubError, hub_advice

_BUSY_STATUSES = (408, 429, 500, 502, 503, 504)
# For each request.
_PAUSES, _MOST_SECONDS = (1, 2, 4, 8), 60
Answer = TypeVar("Answer")


def _seconds_asked_for(headers: Mapping[str, str]) -> float:
    """By Retry-After, in seconds or as a date, or else by the hub's own RateLimit."""
    if (after := headers.get("Retry-After", "").strip()).isdecimal():
        return float(after)
    if date := email.utils.parsedate_tz(after):
        return email.utils.mktime_tz(date) - time.time()
    limit = re.search(r"\br=0; *t=(\d+)", headers.get("RateLimit", ""))
    return float(limit[1]) if limit else 0


@contextlib.contextmanager
def _raising_when_busy(model: str) -> Iterator[None]:
    """huggingface_hub retries only some requests, and those for as long as it is told to wait."""
    from huggingface_hub import get_session

    def look_at(response: Any) -> None:
        if response.status_code in _BUSY_STATUSES and threading.get_ident() == caller:
            raise BusyHubError(model, response.status_code, _seconds_asked_for(response.headers))

    caller, hooks = threading.get_ident(), get_session().event_hooks["response"]
    hooks.append(look_at)
    try:
        yield
    finally:
        hooks.remove(look_at)


def wait_or_raise(
    error: BusyHubError, pause: float = 1, seconds_left: float = _MOST_SECONDS
) -> float:
    """Returns how long it waited."""
    if (seconds := max(error.seconds, pause)) > seconds_left:
        raise error
    print(f"The hub answered {error.status}; asking again in {seconds:.0f} s", file=sys.stderr)
    time.sleep(seconds)
    return seconds


def ask_hub(
    model: str, request: Callable[[], Answer], patient: bool, downloading: str | None = None
) -> Answer:
    """`request` calls huggingface_hub. Unless `patient`, it is made only once."""

    def once() -> Answer:
        with hub_advice(model, downloading), _raising_when_busy(model):
            return request()

    seconds_left = float(_MOST_SECONDS)
    for pause in _PAUSES if patient else ():
        try:
            return once()
        except BusyHubError as error:
            seconds_left -= wait_or_raise(error, pause, seconds_left)
    return once()
