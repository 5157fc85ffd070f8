"""How a run grows with its photographs, and what a driver can take: python -m bench.many TABLE

`segment` and `harvest` run the command on tiny photographs with a tiny model, so that nearly all
that is measured is its bookkeeping. `driver` has a worker that sends one real result every time.
Give Ray a network with only loopback, as `make test-ray` does.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import tempfile
import time
import timeit
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from safetensors.torch import save_file

import maviseg
from bench.tables import markdown
from maviseg.cli.demo import ASSETS
from maviseg.io import provenance
from maviseg.io.images import read_image
from maviseg.io.ownership import Owner
from maviseg.masks.stored_objects import objects_bytes
from maviseg.runs.batch import Batch
from maviseg.runs.jobs import Job
from maviseg.runs.mask_folder import MaskFolder
from maviseg.runs.outputs import Outputs
from maviseg.runs.photographs import Photographs
from maviseg.runs.runners import runner_for
from tests import tiny_models

# The command, which notes when its first file is in place, and what it has written in all.
WATCHED = """
import atexit, json, os, sys, time
start, seen = time.perf_counter(), {}
def watch(event, arguments):
    if event == "os.rename" and str(arguments[1]).startswith("out"):
        seen["written"] = seen.get("written", 0) + os.path.getsize(arguments[0])
        if "settings" not in str(arguments[1]):
            seen.setdefault("first", time.perf_counter() - start)
def report():
    peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]  # not the parent's
    seen.update(whole=time.perf_counter() - start, peak=int(peak))
    json.dump(seen, open("seen.json", "w"))
sys.addaudithook(watch)
atexit.register(report)
from maviseg.cli.main import main
main(sys.argv[1:])
"""
DRIVER_MASKS = 3000


def watched(folder, *arguments):
    command = [sys.executable, "-c", WATCHED, *map(str, arguments)]
    subprocess.run(command, cwd=folder, check=True, stdout=sys.stderr)
    return json.loads((folder / "seen.json").read_text())


def growth(command, count, ray, folder):
    model, generator = tiny_models.save("dino", folder / "model", 0), np.random.default_rng(0)
    names = {"concepts": json.dumps(["dog", "cat"])}
    save_file({"anchors": torch.randn(2, 16)}, folder / "anchors", names)
    (folder / "photos").mkdir()
    for number in range(count):
        pixels = generator.integers(256, size=(16, 16, 3), dtype=np.uint8)
        Image.fromarray(pixels).save(folder / f"photos/{number}.jpg")
    flags = "--model", model, "--anchors", "anchors", "--resolution", 16, "--out", "out"
    arguments = command, "photos", *flags, *(["--ray", "local"] if ray else [])
    seen = watched(folder, *arguments)
    row = {
        "command": f"`{command}{' --ray local' * ray}`",
        "photographs": f"{count:,}",
        "to the first result": f"{seen['first']:.0f} s",
        "in all": f"{seen['whole']:.0f} s",
        "peak memory": f"{seen['peak'] / 1e3:,.0f} MB",
        "written": f"{seen['written'] / 1e6:,.1f} MB",
    }
    if command == "segment" and not ray:
        again = watched(folder, *arguments, "--skip-done")
        row["again, with all done"] = f"{again['whole']:.0f} s, {again['peak'] / 1e3:,.0f} MB"
    return row


@dataclass
class Repeating(Job):
    outputs: Outputs

    def __call__(self, _):
        return self.outputs


def driver(folder):
    from bench.many import Repeating  # by a name that a worker can import

    result = maviseg.Capture.load(ASSETS / "demo-words.safetensors").prepare(ASSETS / "demo.jpg")()
    job = Repeating(Outputs.of(result, {provenance.OBJECTS: objects_bytes(result.objects)}))
    own = min(
        timeit.repeat(lambda: (read_image(ASSETS / "demo.jpg"), Outputs.of(result)), number=1)
    )
    paths = [folder / f"{number}.jpg" for number in range(DRIVER_MASKS)]
    for path in paths:
        path.write_bytes((ASSETS / "demo.jpg").read_bytes())
    masks, times = MaskFolder(folder / "out", paths, [provenance.OBJECTS], Owner()), []

    def counting(*_):
        return contextlib.nullcontext(lambda _: times.append(time.perf_counter()))

    with runner_for(counting, "local") as runner:
        Batch(Photographs.of(paths), masks, runner, sys.exit, False, False).run(job)
    size = sum(map(len, job.outputs.contents.values()))
    rate = (len(times) - 1) / (times[-1] - times[0])
    return {
        "a photograph's files": f"{size / 1e3:.0f} kB",
        "a worker's reading and encoding": f"{1e3 * own:.0f} ms",
        "masks a second": f"{rate:.0f}",
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["segment", "harvest", "driver"])
    parser.add_argument("counts", nargs="*", type=int, default=[1_000, 10_000, 100_000])
    parser.add_argument("--ray", action="store_true")
    given, rows = parser.parse_args(), []
    for count in [None] if given.table == "driver" else given.counts:
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            rows.append(growth(given.table, count, given.ray, folder) if count else driver(folder))
    print(*markdown(rows), sep="\n")
