"""A job is a function of a photograph. A runner decides where it is called.

The command's own process lists the photographs, keeps the progress and writes every file. A job
gets its files' bytes and returns a value, so wherever it runs it needs no disk.
"""

import contextlib
import itertools
import pickle
import platform
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from maviseg.backends.threads import within_quota
from maviseg.common.errors import cause_of
from maviseg.io import remote
from maviseg.io.remote import Content
from maviseg.models.loading.placement import advice_on_memory

Item = TypeVar("Item")
# From a title and a total, to a function that is told how many more are done: a progress bar.
Counting = Callable[[str, int], contextlib.AbstractContextManager[Callable[[int], None]]]


def uncounted(title: str, total: int) -> contextlib.AbstractContextManager[Callable[[int], None]]:
    return contextlib.nullcontext(lambda _: None)


def groups_of(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    remaining = iter(items)
    return iter(lambda: list(itertools.islice(remaining, size)), [])


class Task(NamedTuple):
    number: int  # by which its result is known
    files: tuple[Path, ...]  # the photograph, and any others that the job reads
    extra: Any = None  # that the job is told

    def loaded(self, data: Iterable[bytes | str]) -> "Input":
        return Input(list(map(Content, map(remote.name_of, self.files), data)), self.extra)


class Input(NamedTuple):
    files: Sequence[Content]
    extra: Any


class Packed:
    """Labels for a task, of which many may wait at once. Calling it gives them back."""

    def __init__(self, labels: np.ndarray) -> None:
        self._form, self._data = (labels.shape, labels.dtype), zlib.compress(labels.tobytes(), 1)

    def __call__(self) -> np.ndarray:
        return np.ndarray(*self._form, bytearray(zlib.decompress(self._data)))


class Failure(NamedTuple):
    """In place of one photograph's result. The others go on."""

    message: str


class Job:
    """It is pickled for other processes, where its `PortableSegmenter` loads the model again."""

    @property
    def together(self) -> int:
        """How many it gains from being given at once."""
        return 1

    def __call__(self, one: Input) -> Any:
        raise NotImplementedError

    def several(self, inputs: Sequence[Input]) -> Iterable[Any]:
        return map(self, inputs)


class Runner:
    """This one calls the job in this process."""

    device: str | None = None  # for this process's model, if not the one that was asked for

    def __init__(self, counting: Counting = uncounted) -> None:
        self.counting = counting

    def map(self, job: Job, tasks: Iterable[Task]) -> Iterator[tuple[int, Any]]:
        """Each task's number and result, once, in any order."""
        for group in groups_of(tasks, job.together):
            inputs = [task.loaded(map(remote.read, task.files)) for task in group]
            yield from zip((task.number for task in group), job.several(inputs), strict=True)


class Answer(NamedTuple):
    """What a worker sends back for some inputs."""

    results: list[Any]
    warnings: list[str]
    stopped: str | None = None  # by what would stop every photograph

    def opened(self) -> list[Any]:
        for message in self.warnings:
            warnings.warn(message, stacklevel=1)
        if self.stopped:
            raise OSError(self.stopped)
        return self.results


class Worker:
    """A job in another process."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled
        self._job: Job | None = None

    def __call__(self, inputs: Sequence[Input]) -> Answer:
        results, stopped = list[Any](), None
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            try:
                with advice_on_memory(), within_quota():
                    job = self._job = self._job or pickle.loads(self._pickled)
                    for group in groups_of(inputs, job.together):
                        results += job.several(group)
            except Exception as error:
                stopped = f"the worker on {platform.node()} has stopped: {cause_of(error)}"
        return Answer(results, [str(each.message) for each in caught], stopped)
