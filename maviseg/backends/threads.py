"""How many threads the native kernels, the few torch operations around them, and models may use.

GNU OpenMP's threads don't survive a fork, and the child waits for them for ever. There the native
kernels start plain threads, and torch runs on one.

On a busy machine the native kernels go on with fewer threads (csrc/cpu/runtime/pace.h), and torch
follows them. Otherwise each of its operations could wait for a thread that has lost its core.
"""

import contextlib
import contextvars
import functools
import os
import sys
from collections.abc import Callable, Iterator

import joblib
import torch

_forked = False
_held_threads: contextvars.ContextVar[int] = contextvars.ContextVar("threads", default=0)


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def in_forked_child() -> bool:
    return _forked


processors = functools.cache(joblib.cpu_count)  # within a container's quota, which torch ignores


def _allowed(threads: int) -> int:
    """Threads past the quota use it up early in each period, and are then all stopped together."""
    chosen = os.environ.get("OMP_NUM_THREADS") or os.environ.get("MKL_NUM_THREADS")
    return threads if chosen else min(threads, processors())


def native_threads() -> int:
    return _held_threads.get() or _allowed(torch.get_num_threads())


@contextlib.contextmanager
def _holding_back(set_threads: Callable[[int], None], fewer: int) -> Iterator[None]:
    before = torch.get_num_threads()
    token = _held_threads.set(native_threads())
    set_threads(fewer)
    try:
        yield
    finally:
        set_threads(before)
        _held_threads.reset(token)


def limit_torch(backend: str = "torch") -> contextlib.AbstractContextManager[None]:
    """The torch backend keeps its threads on a busy machine, since its bits depend on them."""
    if torch.compiler.is_compiling() or (threads := torch.get_num_threads()) == 1:
        return contextlib.nullcontext()
    if _forked:
        return _holding_back(torch.set_num_threads, 1)
    kernels = sys.modules.get("maviseg._cpu")
    if not kernels or backend == "torch":
        return within_quota()
    if (fewer := kernels.paced_threads(native_threads())) < threads:
        return _holding_back(kernels.set_openmp_threads, fewer)
    return contextlib.nullcontext()


def within_quota() -> contextlib.AbstractContextManager[None]:
    """For torch's own work. Outside it, the user's torch operations keep their threads."""
    if (fewer := _allowed(threads := torch.get_num_threads())) < threads:
        return _holding_back(torch.set_num_threads, fewer)
    return contextlib.nullcontext()
