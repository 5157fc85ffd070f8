"""A container's CPU quota, which torch ignores when it starts a thread for every core of the host.

Threads beyond the quota use it up early in each period, and then all of them are stopped together.
"""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_CHOICES = "OMP_NUM_THREADS", "MKL_NUM_THREADS"


def _own_groups(process: Path) -> Iterator[Path]:
    """The folders of this process's CPU control groups, and of those above them."""
    paths: dict[str, PurePosixPath] = {}  # by controller; version 2 names none
    for line in (process / "cgroup").read_text("utf-8", "replace").splitlines():
        _, controllers, group = line.split(":", 2)
        paths |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    for line in (process / "mountinfo").read_text("utf-8", "replace").splitlines():
        mount, _, details = line.partition(" - ")
        (root, point), (kind, *_, options) = mount.split()[3:5], details.split()
        first_version = kind == "cgroup" and "cpu" in options.split(",")
        path = paths.get("cpu") if first_version else paths.get("") if kind == "cgroup2" else None
        if path is not None:
            # In a container, the mount's root is often the group itself.
            inside = path.is_relative_to(root) and ".." not in path.parts
            below = path.relative_to(root) if inside else PurePosixPath()
            yield from (Path(point, folder) for folder in (below, *below.parents))


def _quota_of(group: Path) -> float:
    try:
        if (limit := group / "cpu.max").exists():
            quota, period = limit.read_text().split()
        else:
            quota, period = (
                (group / f"cpu.cfs_{name}_us").read_text() for name in ("quota", "period")
            )
        return int(quota) / int(period) if int(quota) > 0 else math.inf
    except (OSError, ValueError, ZeroDivisionError):  # no limit is "max", or no such file
        return math.inf


@functools.cache
def processors(process: Path = Path("/proc/self")) -> float:
    """How many processors' time this process may use. Infinite with no quota."""
    try:
        return min(map(_quota_of, _own_groups(process)), default=math.inf)
    except (OSError, ValueError):
        return math.inf


def _is_torchs_default(threads: int) -> bool:
    """torch doesn't record whether it was told. It starts with the cores, or their threads."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return threads in {
        count // share for count in (os.cpu_count(), usable) if count for share in (1, 2)
    }


def threads_within(threads: int) -> int:
    """torch's `threads`, cut to the quota unless the user has chosen them."""
    if threads <= processors() or any(map(os.environ.get, _CHOICES)):
        return threads
    return max(int(processors()), 1) if _is_torchs_default(threads) else threads
