"""All threads against one, on a quiet machine and beside processes that leave one core free."""

import contextlib
import os
import statistics
import subprocess
import sys
from functools import partial

import pytest
import torch

import maviseg
from bench.race import milliseconds_of_each, percentile
from bench.threads import using_threads

# Short turns, since a shared host's speed changes from one second to the next.
CALLS_IN_A_ROW = 10
# It ends by itself if this process does.
SPIN = "import os, sys\nprint(flush=True)\nwhile os.getppid() == int(sys.argv[1]): sum(range(9999))"


@contextlib.contextmanager
def busy_processes(count):
    command = [sys.executable, "-c", SPIN, str(os.getpid())]
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(process.kill)
            process.stdout.readline()
        yield


@pytest.mark.skipif(torch.get_num_threads() < 2, reason="needs two threads")
@pytest.mark.parametrize("stage", ["refine", "upsample_labels"])
@pytest.mark.parametrize("machine", ["quiet", "busy"])
def test_threads(machine, stage, benchmark, report, photographs, pytestconfig):
    if stage == "refine":
        call = partial(maviseg.refine, *photographs.frame())
    else:
        scores, features, pixels = photographs.video_frame()
        call = partial(maviseg.upsample_labels, maviseg.refine_maps(scores, features), pixels)
    every = torch.get_num_threads()
    expected, times = call(), {1: [], every: []}

    def turn():
        for count, each in times.items():
            with using_threads(count):
                each += milliseconds_of_each(call, CALLS_IN_A_ROW)
                assert torch.equal(call(), expected)

    with busy_processes(every - 1 if machine == "busy" else 0):
        benchmark.pedantic(turn, rounds=20 * pytestconfig.getoption("rounds") - 15)
    row = {"machine": machine, "call": stage}
    for name, measure in ("median", statistics.median), ("95th", partial(percentile, rank=95)):
        one, many = map(measure, times.values())
        row[f"one thread, {name}"] = f"{one:.1f} ms"
        row[f"{every} threads, {name}"] = f"{many:.1f} ms ({many / one:.2f}×)"
    report.add("A frame on a busy machine", row)
