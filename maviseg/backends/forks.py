"""Staying usable in a forked child.

GNU OpenMP's threads don't survive a fork, and the child waits for them for ever. There the native
kernels start plain threads, and the few torch operations around them run on one.
"""

import contextlib
import contextvars
import os
from collections.abc import Iterator

import torch

_forked = False
_held_threads: contextvars.ContextVar[int] = contextvars.ContextVar("threads", default=0)


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def in_child() -> bool:
    return _forked


def native_threads() -> int:
    return _held_threads.get() or torch.get_num_threads()


@contextlib.contextmanager
def _single_threaded_torch() -> Iterator[None]:
    threads = torch.get_num_threads()
    token = _held_threads.set(threads)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _held_threads.reset(token)


def safe_torch() -> contextlib.AbstractContextManager[None]:
    if _forked and not torch.compiler.is_compiling() and torch.get_num_threads() > 1:
        return _single_threaded_torch()
    return contextlib.nullcontext()
