"""Choosing where a command's jobs run."""

import contextlib
import os
from collections.abc import Iterator

from maviseg.runs.jobs import Counting, Runner


@contextlib.contextmanager
def runner_for(
    counting: Counting,
    ray: str | None = None,
    workers: int | None = None,
    device: str | None = None,
) -> Iterator[Runner]:
    """Enter it first, so that a launcher's other processes do nothing but serve."""
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1
    if ray and launched:
        raise ValueError("give either --ray or a launcher such as torchrun, not both")
    if workers and not ray:
        raise ValueError("--workers needs --ray")
    if ray:
        from maviseg.runs import ray_cluster

        with ray_cluster.connected(ray):
            from maviseg.runs.on_ray import OnRay

            yield OnRay(counting, workers, device)
    elif launched:
        from maviseg.runs import on_torchrun

        with on_torchrun.launched(counting) as runner:
            yield runner
    else:
        yield Runner(counting)
