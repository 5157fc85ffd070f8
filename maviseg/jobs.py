"""Long runs that spread over processes and resume after a kill.

Each process of each attempt writes a progress file of its own, so none is ever shared. Processes
exchange what they hold as JSON, so machines need no common disk.
"""

import contextlib
import datetime
import json
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import filelock
import torch
import torch.distributed as distributed

from maviseg.io import files

PROGRESS_VERSION = 1
Item = TypeVar("Item")
# Wraps the items that a process is about to work through, as a progress bar does.
Tracker = Callable[[Sequence[Any], str], Iterable[Any]]


def untracked(items: Sequence[Item], _: str) -> Iterable[Item]:
    return items


@dataclass(frozen=True)
class Workers:
    rank: int = 0
    count: int = 1
    device: str | None = None

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.rank :: self.count]

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, once all have arrived. torch's own gather would unpickle."""
        if self.count == 1:
            return [value]
        own = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        values = []
        for rank in range(self.count):
            size = torch.tensor([len(own)])
            distributed.broadcast(size, rank)
            content = own if rank == self.rank else own.new_empty(int(size))
            distributed.broadcast(content, rank)
            values.append(json.loads(content.numpy().tobytes()))
        return values


@contextlib.contextmanager
def launched_workers() -> Iterator[Workers]:
    """This process's place among those that torchrun or accelerate launch started."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Workers()
        return
    device = None
    if torch.cuda.is_available():
        device = f"cuda:{int(os.environ.get('LOCAL_RANK', 0)) % torch.cuda.device_count()}"
        torch.cuda.set_device(device)
    # Processes meet only at the start and the end, and a fast GPU may wait hours for a slow one.
    distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    try:
        yield Workers(distributed.get_rank(), distributed.get_world_size(), device)
    finally:
        distributed.destroy_process_group()


def _differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> Iterator[str]:
    for key in sorted(set(stored) | set(wanted)):
        old, new = stored.get(key), wanted.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            yield from _differences(old, new)
        elif old != new and key != "name":  # a model's folder may be renamed
            brief = len(repr((old, new))) < 120
            yield f"{key} was {old!r} and is now {new!r}" if brief else f"{key} changed"


@contextlib.contextmanager
def progress_folder(folder: Path, settings: Mapping[str, Any], workers: Workers) -> Iterator[Path]:
    """Claims `folder` for a run with these settings, and yields a stem for this process's file."""
    folder.mkdir(parents=True, exist_ok=True)
    record, wanted = folder / "settings.json", json.loads(json.dumps(settings))
    with contextlib.ExitStack() as stack:
        problem = None
        try:
            if workers.rank == 0:
                stack.enter_context(filelock.FileLock(folder / "lock", timeout=0))
            if record.exists():
                stored = json.loads(record.read_text("utf-8"))
                if stored["version"] > PROGRESS_VERSION:
                    problem = f"{folder} was written by a later maviseg; upgrade to resume it"
                elif changes := "; ".join(_differences(stored["settings"], wanted)):
                    problem = (
                        f"{folder} holds a run with other settings ({changes}); "
                        "choose another --out, or delete that folder to start again"
                    )
        except filelock.Timeout:
            problem = f"another run is writing to {folder}"
        except (KeyError, TypeError, ValueError):
            problem = f"{record} is damaged; delete its folder to start again"
        reports = workers.gather([problem, wanted])
        for problem, theirs in reports:
            if problem:
                raise ValueError(problem)
            if changes := "; ".join(_differences(reports[0][1], theirs)):
                raise ValueError(f"the processes were started with different settings ({changes})")
        if not record.exists():
            files.write_json(record, {"version": PROGRESS_VERSION, "settings": wanted})
        yield folder / uuid.uuid4().hex
