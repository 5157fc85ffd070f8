"""`refine` against an earlier commit's, built on this machine: pass --against COMMIT."""

import contextlib
import statistics
import subprocess
import sys
import time

import pytest
import torch
from safetensors.torch import load_file, save_file

from bench import inputs
from bench.test_busy_machine import busy_processes
from tests.support import ROOT, assert_contract

# For each line, it refines that file and prints the median seconds of so many calls.
WORKER = """
import statistics, sys, timeit, maviseg
from safetensors.torch import load_file, save_file
print(maviseg.__file__, flush=True)
for line in sys.stdin:
    calls, path = line.rstrip().split(" ", 1)
    given = {name: each.clone() for name, each in load_file(path).items()}
    result = maviseg.refine(**given)
    times = timeit.repeat(lambda: maviseg.refine(**given), number=1, repeat=int(calls))
    save_file({"result": result}, path + ".result")
    print(statistics.median(times), flush=True)
"""
PAUSE_SECONDS = 0.05  # for the other process's threads to stop spinning


def half_nearly_identical(photographs):
    features = inputs.with_blank_half(photographs.features(inputs.PHOTOGRAPHS[1]), 1e-3)
    return inputs.scores_for(features), features


CASES = {
    **{n: lambda p, n=n: p.paper_shape(n) for n in ("attention", "flat", "gaussian")},
    "half nearly identical": half_nearly_identical,
    "a frame": lambda p: p.frame(),
    "a frame, 68 classes": lambda p: p.frame(concepts=inputs.CONCEPTS_WITH_RIVALS),
    "a frame, beside a busy process": lambda p: p.frame(),
}


@pytest.fixture(scope="module")
def workers(earlier):
    """Processes that run today's code, and the earlier commit's."""
    if not earlier:
        pytest.skip("needs --against COMMIT")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as stack:
        started = [
            stack.enter_context(subprocess.Popen([sys.executable, "-c", WORKER], cwd=top, **pipes))
            for top in (ROOT, earlier)
        ]
        for worker, top in zip(started, (ROOT, earlier), strict=True):
            assert worker.stdout.readline().startswith(str(top))
        yield started


@pytest.mark.parametrize("case", CASES)
def test_against(case, workers, benchmark, report, photographs, pytestconfig, tmp_path):
    (scores, features), path = CASES[case](photographs), tmp_path / "input.safetensors"
    save_file({"scores": scores.contiguous(), "features": features.contiguous()}, path)
    calls, results, turns = 30 if "frame" in case else 3, {}, []

    def seconds(worker):
        time.sleep(PAUSE_SECONDS)
        print(calls, path, file=worker.stdin, flush=True)
        spent = float(worker.stdout.readline())
        results[worker] = load_file(f"{path}.result")["result"].clone()
        return spent

    with busy_processes(torch.get_num_threads() - 1 if "busy" in case else 0):
        rounds = (6 if "frame" in case else 3) * pytestconfig.getoption("rounds")
        benchmark.pedantic(lambda: turns.append(list(map(seconds, workers))), rounds=rounds)
    assert_contract(*results.values(), error=1e-4)
    now, before = (1e3 * statistics.median(side) for side in zip(*turns, strict=True))
    row = {
        "case": case,
        "now": f"{now:.1f} ms",
        pytestconfig.getoption("against"): f"{before:.1f} ms",
    }
    row["speed-up"] = f"{statistics.median(b / a for a, b in turns):.2f}×"
    report.add("refine against an earlier commit", row)
