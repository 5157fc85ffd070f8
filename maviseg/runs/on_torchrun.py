"""Under torchrun or accelerate launch, the first process runs the command, and others serve."""

import contextlib
import datetime
import itertools
import os
import pickle
import queue
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import torch
from torch import distributed

from maviseg.io import remote
from maviseg.runs.jobs import Counting, Input, Job, Runner, Task, Worker, groups_of

_STARTUP_SECONDS = 300
# The first process may take hours to list and check its files. An answer may wait for a download.
_ORDERS, _ANSWERS = datetime.timedelta(days=7), datetime.timedelta(hours=1)


@contextlib.contextmanager
def _connected() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(
            "another process of this run has stopped, or doesn't answer; its own output says why. "
            "Mend that, and run the command again to resume"
        ) from error


def _send(value: Any, rank: int, group: Any) -> None:
    with _connected():
        distributed.send_object_list([value], rank, group)


def _receive(rank: int, group: Any) -> Any:
    with _connected():
        distributed.recv_object_list(received := [None], rank, group)
    return received[0]


class _Launched(Runner):
    def __init__(self, counting: Counting, orders: Any, answers: Any) -> None:
        super().__init__(counting)
        self._orders, self._answers = orders, answers

    def map(self, job: Job, tasks: Iterable[Task]) -> Iterator[tuple[int, Any]]:
        """Whichever process is free takes the next, this one among them."""
        count, pickled = distributed.get_world_size(), pickle.dumps(job)
        free, running = queue.SimpleQueue[int](), set[Future]()
        for rank in range(1, count):
            _send(pickled, rank, self._orders)
        for rank in range(count):
            free.put(rank)

        def call(rank: int, inputs: Sequence[Input]) -> Iterable[Any]:
            if rank == 0:
                _take_gpu()  # each thread has its own
                return list(job.several(inputs))
            _send(inputs, rank, self._orders)
            return _receive(rank, self._answers).opened()

        def run(group: Sequence[Task]) -> list[tuple[int, Any]]:
            inputs, rank = [t.loaded(map(remote.read, t.files)) for t in group], free.get()
            try:
                return list(zip((task.number for task in group), call(rank, inputs), strict=True))
            finally:
                free.put(rank)

        groups = groups_of(tasks, job.together)
        with ThreadPoolExecutor(2 * count) as pool:  # half of them read ahead
            while running := running | {
                pool.submit(run, each)
                for each in itertools.islice(groups, 2 * count - len(running))
            }:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for each in done:
                    yield from each.result()


def _take_gpu() -> None:
    if torch.cuda.is_available():
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())


def _serve(orders: Any, answers: Any) -> None:
    worker: Callable[..., Any] = Worker(b"")
    while (order := _receive(0, orders)) is not None:
        if isinstance(order, bytes):
            worker = Worker(order)
        else:
            _send(worker(order), 0, answers)


@contextlib.contextmanager
def launched(counting: Counting) -> Iterator[Runner]:
    """Only the first process comes back from entering it."""
    _take_gpu()
    seconds = float(os.environ.get("MAVISEG_STARTUP_SECONDS", _STARTUP_SECONDS))
    try:
        distributed.init_process_group("gloo", timeout=datetime.timedelta(seconds=seconds))
        orders, answers = (distributed.new_group(timeout=each) for each in (_ORDERS, _ANSWERS))
    except RuntimeError as error:
        raise ConnectionError(
            f"not all {os.environ['WORLD_SIZE']} processes arrived within {seconds:g} s "
            f"(MAVISEG_STARTUP_SECONDS): {str(error).splitlines()[0]}"
        ) from error
    try:
        if distributed.get_rank():
            _serve(orders, answers)
            sys.exit(0)
        yield _Launched(counting, orders, answers)
        for rank in range(1, distributed.get_world_size()):
            _send(None, rank, orders)
    finally:
        distributed.destroy_process_group()
