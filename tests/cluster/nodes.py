"""Ray's nodes and maviseg's commands, as processes of their own."""

import contextlib
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

ADDRESS = "127.0.0.1:6390"
RAY = [sys.executable, "-m", "ray.scripts.scripts"]


def until(condition, seconds=240):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.1)


def is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def kill_tree(process):
    import psutil  # it comes with the `ray` tests' tools

    with contextlib.suppress(psutil.Error):
        for each in [process, *psutil.Process(process.pid).children(recursive=True)]:
            with contextlib.suppress(psutil.Error):
                each.kill()
    process.wait()


class Cluster:
    """Nodes of one core each. Only the head sees the folder `hidden`."""

    def __init__(self, top):
        self._top, self.hidden, self.nodes = top, top / "disk", []
        self.hidden.mkdir()
        self.add("--head", "--port", ADDRESS.partition(":")[2], "--include-dashboard", "false")

    def add(self, *flags, path=None):
        mark, log = (self._top / f"{len(self.nodes)}.{ending}" for ending in ("mark", "log"))
        size = "--num-cpus", "1", "--object-store-memory", str(2**28)
        command = [*RAY, "start", "--block", *size, *(flags or ["--address", ADDRESS])]
        if not flags:
            hide = 'mount -t tmpfs none "$0" && exec "$@"'
            command = ["unshare", "--mount", "sh", "-c", hide, self.hidden, *command]
        search = os.pathsep.join(
            map(str, filter(None, [path, Path(__file__).with_name("planted")]))
        )
        environment = os.environ | {
            "PYTHONPATH": search,
            "NODE_MARK": str(mark),
            "PYTHONUNBUFFERED": "1",
        }
        with log.open("w") as file:
            node = subprocess.Popen(
                command, env=environment, cwd=self._top, stdout=file, stderr=file
            )
        node.mark = mark
        self.nodes.append(node)
        until(lambda: "Ray runtime started" in log.read_text() or node.poll() is not None)
        assert node.poll() is None, log.read_text()
        return node


def started(*arguments, **options):
    command = [sys.executable, "-m", "maviseg", *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def said_by(process, status=0):
    try:
        said = process.communicate(timeout=400)[0]
    finally:
        kill_tree(process)
    assert process.returncode == status and "Traceback" not in said, said
    return said


def run(*arguments, status=0, **options):
    return said_by(started(*arguments, **options), status)
