"""Compiling a kernel on its first use, and saying so."""

import logging
import math
import threading
import time
from typing import Any

import triton

_log = logging.getLogger("maviseg")
# Compilations this close together belong to one wait, and get one notice.
_SAME_WAIT_SECONDS = 10
_last_compiled = -math.inf
_one_at_a_time = threading.Lock()  # Triton's listener is global


class CompilationError(RuntimeError):
    """A kernel can't be compiled or loaded for this input, on this GPU."""


def compile_variant(kernel: Any, arguments: tuple, tile: dict[str, int]) -> Any:
    """The kernel as Triton specialises it for these arguments, loaded on the current device."""
    name, settings = kernel.__name__.removesuffix("_kernel"), triton.knobs.compilation
    with _one_at_a_time:
        theirs, started = settings.listener, time.monotonic()

        def listener(**event: Any) -> None:
            if not event["cache_hit"]:
                _announce(name, started)
            if theirs:
                theirs(**event)

        settings.listener = listener
        try:
            compiled = kernel.run(*arguments, grid=(1,), warmup=True, **tile)
            compiled[1, 1, 1]  # loads it, and launches nothing
        except Exception as error:  # compilers and drivers raise all kinds
            cause = f"{type(error).__name__}: {error}"
            raise CompilationError(f"{name} failed to compile or load: {cause}") from error
        finally:
            settings.listener = theirs
    return compiled


def _announce(name: str, started: float) -> None:
    global _last_compiled
    if started - _last_compiled > _SAME_WAIT_SECONDS:
        _log.warning(
            "maviseg is compiling GPU kernels for this kind of input, which can take half a "
            "minute. Later runs find them in %s",
            triton.knobs.cache.dir,
        )
    _last_compiled = time.monotonic()
    _log.info("compiled %s in %.1f s", name, _last_compiled - started)
