"""Jobs on Ray Data's pool of actors. A row is a few tasks, and a block is one row."""

import faulthandler
import logging
import math
import os
import pickle
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import ray
import ray.data

from maviseg.io import remote
from maviseg.runs import ray_cluster
from maviseg.runs.jobs import Counting, Failure, Job, Runner, Task, groups_of

_MOST_CORES = 4  # of a worker on a CPU: more gain less than another worker does
_FEWEST_A_ROW, _MOST_A_ROW, _ROWS_WANTED = 8, 32, 1000
_READERS_A_WORKER, _RETRIES = 2, 1
_PATIENCE_SECONDS = 1800  # for a row, and for a worker's first also its model's download
_FATAL = "each worker that it was given to died, or never answered"


def _is_here(task: Task) -> bool:
    return not all(map(remote.is_remote, task.files))


def _row(group: Sequence[Task]) -> dict[str, bytes]:
    paths = [[p if remote.is_remote(p) else p.absolute() for p in task.files] for task in group]
    return {"paths": pickle.dumps(paths), "tasks": pickle.dumps(group)}


def _steps(pickled: Any, patience: float) -> tuple[Any, type]:
    """Nested, so that they are sent as their code, and import only what they use."""
    release, mismatch = ray_cluster.release_finder(), ray_cluster.mismatch("{}", "{}", "{}")
    own = release()

    def read(row: dict[str, bytes]) -> dict[str, bytes]:
        from maviseg.io.remote import read

        data = [list(map(read, paths)) for paths in pickle.loads(row["paths"])]
        return {"tasks": row["tasks"], "data": pickle.dumps(data)}

    class Actor:
        def __init__(self) -> None:
            self.worker: Any = None
            self.release = release()

        def __call__(self, row: dict[str, bytes]) -> dict[str, bytes]:
            if self.release != own:  # its machine may have joined since they were all asked
                place = ray.util.get_node_ip_address()
                return {"answer": pickle.dumps(mismatch.format(place, self.release, own))}
            # Ray never ends a hung actor, but it replaces a dead one. This works with the GIL held.
            faulthandler.dump_traceback_later(patience, exit=True, file=2)
            from maviseg.runs.jobs import Worker

            self.worker = self.worker or Worker(ray.get(pickled))
            tasks, data = pickle.loads(row["tasks"]), pickle.loads(row["data"])
            answer = self.worker(
                [task.loaded(each) for task, each in zip(tasks, data, strict=True)]
            )
            faulthandler.cancel_dump_traceback_later()
            return {"answer": pickle.dumps(([task.number for task in tasks], answer))}

    return read, Actor


def pool_for(
    nodes: Sequence[Mapping[str, float]], workers: int | None, device: str | None
) -> tuple[int, int, int]:
    """How many workers, by default all that there is room for, and each one's cores and GPUs."""
    if device not in (None, "cpu", "cuda"):
        raise ValueError("with --ray, --device is cpu or cuda: Ray gives each worker its GPU")
    gpus = 0 if device == "cpu" else int(sum(node.get("GPU", 0) for node in nodes))
    if on_gpus := bool(gpus or device == "cuda"):
        nodes = [node for node in nodes if node.get("GPU")]
    if not (workers or nodes):
        raise ValueError("this Ray has no room for a worker. If it can grow, give --workers")
    shares = [node["CPU"] / (node["GPU"] if on_gpus else 1) for node in nodes]
    each = sum(node["CPU"] for node in nodes) / workers if workers and nodes else math.inf
    cores = max(int(min([_MOST_CORES, each, *shares])), 1)
    return workers or gpus or int(sum(node["CPU"] // cores for node in nodes)), cores, int(on_gpus)


class OnRay(Runner):
    device = "cpu"  # this process only checks the settings, and leaves any GPU to an actor

    def __init__(self, counting: Counting, workers: int | None, device: str | None) -> None:
        super().__init__(counting)
        nodes = [node["Resources"] for node in ray_cluster.working_nodes()]
        self._workers, cores, gpus = pool_for(nodes, workers, device)
        self._needs: dict[str, Any] = {"num_cpus": cores, "num_gpus": gpus}
        context = ray.data.DataContext.get_current()
        context.enable_progress_bars = context.print_on_execution_start = False
        context.max_errored_blocks = -1  # what is missing at the end is tried again
        self._patience = float(os.environ.get("MAVISEG_PATIENCE_SECONDS", _PATIENCE_SECONDS))
        context.execution_no_progress_timeout_s = (_RETRIES + 2) * max(
            self._patience, _PATIENCE_SECONDS
        )
        context.target_max_block_size = None
        logging.getLogger("ray.data").setLevel(logging.CRITICAL)
        # There is no other way yet to keep Ray from retrying a fatal photograph for ever.
        warnings.filterwarnings("ignore", "`ray_remote_args` is deprecated")

    def _pass(self, pickled: Any, tasks: Sequence[Task], size: int) -> Iterator[tuple[int, Any]]:
        (read, actor), parts = _steps(pickled, self._patience), []
        workers = min(self._workers, math.ceil(len(tasks) / size))
        own_node = ray_cluster.on_node(ray.get_runtime_context().get_node_id())
        for here in False, True:  # only this machine need see its own disk
            if rows := list(map(_row, groups_of((t for t in tasks if _is_here(t) == here), size))):
                readers = ray.data.TaskPoolStrategy(
                    size=min(_READERS_A_WORKER * workers, len(rows))
                )
                listed = ray.data.from_items(rows, override_num_blocks=len(rows))
                parts.append(
                    listed.map(read, compute=readers, num_cpus=0, **own_node if here else {})
                )
        pool = ray.data.ActorPoolStrategy(
            min_size=1,
            max_size=workers,
            initial_size=workers,
            max_tasks_in_flight_per_actor=2 if size > 1 else 1,
        )
        inputs = parts[0].union(parts[1]) if parts[1:] else parts[0]
        answers = inputs.map(actor, compute=pool, max_task_retries=_RETRIES, **self._needs)
        for row in answers.iter_rows():
            if isinstance(said := pickle.loads(row["answer"]), str):
                raise ValueError(said)
            yield from zip(said[0], said[1].opened(), strict=True)

    def map(self, job: Job, tasks: Iterable[Task]) -> Iterator[tuple[int, Any]]:
        """A photograph that kills its workers takes its row with it, so those then go singly."""
        if not (waiting := {task.number: task for task in tasks}):
            return
        usual = min(max(len(waiting) // _ROWS_WANTED, _FEWEST_A_ROW), _MOST_A_ROW)
        pickled = ray.put(pickle.dumps(job))
        try:
            for size in min(usual, math.ceil(len(waiting) / (2 * self._workers))), 1:
                for number, result in self._pass(pickled, [*waiting.values()], size):
                    if waiting.pop(number, None):
                        yield number, result
                if not waiting:
                    return
        except (ray.exceptions.RayError, ray.data.exceptions.ExecutionTimeoutError) as error:
            cause = str(error).splitlines()[0].rstrip(".")
            raise ConnectionError(f"Ray has failed: {cause}. Run this again to resume") from error
        for number, task in waiting.items():
            yield number, Failure(f"{remote.name_of(task.files[0])}: {_FATAL}")
