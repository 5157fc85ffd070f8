"""The hidden files and folders that outputs are made in, and seeing that none stays for good.

Each one's name says which process made it. That process removes it on an error or a SIGTERM. After
a SIGKILL or a power cut, the next to write into that folder does.
"""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import signal
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

# Earlier releases gave no place and no process.
NAME = re.compile(r"\.(?:(?P<place>[0-9a-f]{8})-(?P<process>\d{1,9})-)?[0-9a-f]{32}\.partial")
# One whose process can't be asked after is abandoned once it is unchanged for this long.
_IDLE_SECONDS = 3600
_MOST_TIME_LOOKING = 0.01  # as a share, since a folder of many files is slow to list
_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_in_use: set[Path] = set()
_next_look: dict[Path, float] = {}


@functools.cache
def _place() -> str:
    """The same wherever a process's number means the same process."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError):
        marks += [Path("/proc/sys/kernel/random/boot_id").read_text()]
        marks += [str(Path("/proc/self/ns/pid").readlink())]
    return hashlib.sha256(ascii(marks).encode()).hexdigest()[:8]


def _has_ended(process: int) -> bool:
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def _is_abandoned(path: Path, name: re.Match[str]) -> bool:
    if name["place"] == _place() and os.name == "posix":
        if int(name["process"]) == os.getpid():  # a restarted container repeats its numbers
            return path.name not in {each.name for each in _in_use.copy()}
        return _has_ended(int(name["process"]))
    return time.time() - path.lstat().st_mtime > _IDLE_SECONDS


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def remove_abandoned(folder: Path) -> None:
    start = time.monotonic()
    with contextlib.suppress(OSError):
        for name in filter(None, map(NAME.fullmatch, os.listdir(folder))):  # noqa: PTH208 (quicker)
            with contextlib.suppress(OSError):
                if _is_abandoned(folder / name[0], name):
                    _remove(folder / name[0])
    _next_look[folder] = start + (time.monotonic() - start) / _MOST_TIME_LOOKING


def _end(number: int, _: object) -> None:
    for path in _in_use.copy():
        if f"-{os.getpid()}-" in path.name:  # and not the parent's, after a fork
            _remove(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process outlives its own signals


@contextlib.contextmanager
def removed_on_termination() -> Iterator[None]:
    """Covers every thread's, if the main thread enters it. A program's own handlers are left alone.

    Python's handlers wait for native code to return, so ours are only there while they are needed.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [each for each in _ENDINGS if is_main and signal.getsignal(each) == signal.SIG_DFL]
    for each in taken:
        signal.signal(each, _end)
    try:
        yield
    finally:
        for each in taken:
            signal.signal(each, signal.SIG_DFL)


@contextlib.contextmanager
def inside(folder: Path) -> Iterator[Path]:
    """A name for a file or a folder that is to be renamed. Whatever is left under it is removed."""
    folder.mkdir(parents=True, exist_ok=True)
    if time.monotonic() >= _next_look.get(folder, 0):
        remove_abandoned(folder)
    partial = folder / f".{_place()}-{os.getpid()}-{uuid.uuid4().hex}.partial"
    with removed_on_termination():
        _in_use.add(partial)
        try:
            yield partial
        finally:
            _remove(partial)
            _in_use.discard(partial)
