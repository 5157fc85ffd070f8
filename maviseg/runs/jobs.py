"""Long runs that spread over processes and resume after a kill.

Each process of each attempt writes a progress file of its own, so none is ever shared. Processes
exchange what they hold as JSON, so machines need no common disk.
"""

import contextlib
import datetime
import json
import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import filelock
import torch
import torch.distributed as distributed

from maviseg.common import sources
from maviseg.io import files, older_releases
from maviseg.io.older_releases import Version1

PROGRESS_VERSION = 2
_OWN_FILES = re.compile(
    r"settings\.json|lock|finished|[0-9a-f]{32}(-\d+)?\.(jsonl|safetensors)"
    r"|\.(maviseg-\w+|([0-9a-f]{8}-\d+-)?[0-9a-f]{32})\.partial"  # today's, and 0.1.0's
)
_STARTUP_SECONDS = 300
Item = TypeVar("Item")
Settings = Mapping[str, Any]
# Wraps the items that a process is about to work through, as a progress bar does.
Tracker = Callable[[Sequence[Any], str], Iterable[Any]]


def untracked(items: Sequence[Item], _: str) -> Iterable[Item]:
    return items


@dataclass(frozen=True)
class Workers:
    rank: int = 0
    count: int = 1
    device: str | None = None
    group: Any = None

    @property
    def first(self) -> bool:
        return self.rank == 0

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.rank :: self.count]

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, once all have arrived. torch's own gather would unpickle."""
        if self.count == 1:
            return [value]
        own = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        values = []
        try:
            for rank in range(self.count):
                size = torch.tensor([len(own)])
                distributed.broadcast(size, rank, self.group)
                content = own if rank == self.rank else own.new_empty(int(size))
                distributed.broadcast(content, rank, self.group)
                values.append(json.loads(content.numpy().tobytes()))
        except RuntimeError as error:
            raise ConnectionError(
                "another process of this run has stopped; its own output says why. Mend that, and "
                "run the command again to resume"
            ) from error
        return values


@contextlib.contextmanager
def launched_workers() -> Iterator[Workers]:
    """This process's place among those that torchrun or accelerate launch started.

    Enter it before anything that can fail: the others then learn of a failure when they next meet.
    """
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Workers()
        return
    device = None
    if torch.cuda.is_available():
        device = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
        torch.cuda.set_device(device)
    seconds = float(os.environ.get("MAVISEG_STARTUP_SECONDS", _STARTUP_SECONDS))
    try:
        distributed.init_process_group("gloo", timeout=datetime.timedelta(seconds=seconds))
        # Processes meet only at the start and the end. A fast GPU may wait hours for a slow one.
        group = distributed.new_group(timeout=datetime.timedelta(days=7))
    except RuntimeError as error:
        raise ConnectionError(
            f"not all {os.environ['WORLD_SIZE']} processes arrived within {seconds:g} s "
            f"(MAVISEG_STARTUP_SECONDS): {str(error).splitlines()[0]}"
        ) from error
    try:
        yield Workers(distributed.get_rank(), distributed.get_world_size(), device, group)
    finally:
        distributed.destroy_process_group()


@dataclass(frozen=True)
class Progress:
    stem: Path  # for this process's files
    version_1: Version1


def _remove_own_files(folder: Path, keep: str = "") -> None:
    for path in list(folder.iterdir()):
        if _OWN_FILES.fullmatch(path.name) and path.name != keep:
            shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(True)


def remove_progress(folder: Path) -> None:
    """Removes our own files, and the folder if that empties it."""
    with contextlib.suppress(OSError):
        _remove_own_files(folder)
        folder.rmdir()


def mark_finished(folder: Path) -> None:
    """The progress stays for the same run, but gives way to one with other settings."""
    files.write_atomically(folder / "finished", b"")


class _OtherSettingsError(ValueError):
    pass


def _require_resumable(
    folder: Path, wanted: Settings, comparable: Callable[[Settings], Settings]
) -> Version1:
    record = folder / "settings.json"
    try:
        stored = json.loads(record.read_text("utf-8"))
        version, settings = int(stored["version"]), stored["settings"]
        if version <= PROGRESS_VERSION:
            ignored = older_releases.settings_not_compared(version)
            changes = "; ".join(sources.changes(comparable(settings), comparable(wanted), ignored))
            stored_source = dict(settings["source"])
    except (AttributeError, KeyError, TypeError, ValueError):
        raise ValueError(f"{record} is damaged; delete its folder to start again") from None
    if version > PROGRESS_VERSION:
        raise ValueError(f"{folder} was written by a later maviseg; upgrade to resume it")
    if changes:
        raise _OtherSettingsError(
            f"{folder} holds a run with other settings ({changes}); "
            "choose another --out, or delete that folder to start again"
        )
    older_releases.warn_of_unknown_weights(folder, stored_source, wanted["source"])
    return Version1.of(version, settings)


@contextlib.contextmanager
def progress_folder(
    folder: Path,
    settings: Settings,
    workers: Workers,
    comparable: Callable[[Settings], Settings] = dict,
) -> Iterator[Progress]:
    """Claims `folder` for a run with these settings, whose `comparable` part mustn't change."""
    folder.mkdir(parents=True, exist_ok=True)
    record, wanted = folder / "settings.json", json.loads(json.dumps(settings))
    with contextlib.ExitStack() as stack:
        problem, superseded = None, False
        version_1 = Version1()
        try:
            if workers.first:
                stack.enter_context(filelock.FileLock(folder / "lock", timeout=0))
            if record.exists():
                version_1 = _require_resumable(folder, wanted, comparable)
        except filelock.Timeout:
            problem = f"another run is writing to {folder}"
        except ValueError as error:
            superseded = isinstance(error, _OtherSettingsError) and (folder / "finished").exists()
            problem = None if superseded else str(error)
        reports = workers.gather([problem, wanted])
        for problem, theirs in reports:
            if problem:
                raise ValueError(problem)
            if changes := "; ".join(sources.changes(reports[0][1], theirs)):
                raise ValueError(f"the processes were started with different settings ({changes})")
        if superseded:
            _remove_own_files(folder, keep="lock")
        (folder / "finished").unlink(missing_ok=True)
        workers.gather(None)  # processes may share the disk
        if not record.exists():
            files.write_json(
                record, {"version": PROGRESS_VERSION, "settings": wanted, "sealed": True}
            )
        yield Progress(folder / uuid.uuid4().hex, version_1)
