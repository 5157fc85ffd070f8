"""Each native stage's time, beside the least that its arithmetic or its bytes could take."""

import statistics
import time
import timeit
from collections import defaultdict

import numpy as np
import pytest
import torch

from bench.race import PAUSE_SECONDS
from maviseg import refine
from maviseg.backends import cpu as cpu_backend
from maviseg.backends import schedule
from maviseg.backends.faults import Faults


def has_matrix_unit():
    return cpu_backend.instruction_set() == "amx"


@pytest.fixture(scope="module")
def ceilings():
    """Per second, from this machine's own BLAS and memory."""
    matrix, source = np.ones((2048, 2048), np.float32), torch.ones(2**25)
    product, target = matrix.copy(), source.clone()
    copying = min(timeit.repeat(lambda: target.copy_(source), number=1, repeat=9))
    multiplying = min(timeit.repeat(lambda: np.matmul(matrix, matrix, product), number=1, repeat=9))
    time.sleep(PAUSE_SECONDS)
    floats = len(matrix) ** 3 / multiplying
    # A vector holds twice as many int16, though most processors can't quite keep that pace. AMX
    # does 1024 byte products a cycle, four to an int16 one, against AVX-512's 32 float ones.
    integers = (8 if has_matrix_unit() else 2) * floats
    return {"float32": floats, "int16": integers, "bytes": 2 * source.nbytes / copying}


def least_work(features, concepts, search, entries):
    """Multiply-adds or bytes. Planning and rescanning could in principle be free."""
    (tokens, channels), basis = features.shape, search.basis_size
    projected, packed = (tokens * channels * basis, "int16"), (4 * features.numel(), "bytes")
    steps = len(schedule.chebyshev_series(0.9, 0.98, 30))
    rounded_pairs = search.measured_pairs - search.float_pairs
    return {
        "read": (2 * features.nbytes, "bytes"),
        "sketch": projected if basis else packed,
        "sweep": (tokens**2 / 2 * (basis or channels), "int16"),
        "measure": (rounded_pairs * channels, "int16"),
        "select": (2 * 8 * rounded_pairs + 8 * 60 * tokens, "bytes"),
        "settle": (4 * search.float_pairs * channels + 16 * 60 * tokens, "bytes"),
        "fuse_scores": (8 * tokens * concepts, "bytes"),
        "build_graph": (12 * 60 * tokens + 8 * entries, "bytes"),
        "diffuse": (steps * entries * concepts, "float32"),
    }


@pytest.mark.parametrize("name", ["attention", "gaussian", "a frame"])
def test_floors(name, benchmark, report, ceilings, photographs):
    scores, features = photographs.frame() if name == "a frame" else photographs.paper_shape(name)
    seconds = defaultdict(list)

    def timed(stage, call, *arguments):
        start = time.perf_counter()
        result = call(*arguments)
        seconds[stage].append(time.perf_counter() - start)
        return result

    def stages():
        faults = Faults(True, features.device)
        (distances, indices, none), (search,) = cpu_backend.knn_with_reports(
            features[None, None], None, 60, faults, rounded=True
        )
        for stage, spent in search.seconds:
            seconds[stage].append(spent)
        field = timed(
            "fuse_scores", cpu_backend.fuse_scores, scores[None, None], none, None, 0, faults
        )
        matrix = timed("build_graph", cpu_backend.build_graph, distances, indices, 7)
        result = timed("diffuse", cpu_backend.diffuse, matrix, field, 0.9, 0.98, 30, faults)
        timed("Python: a call on two tokens", refine, scores[:2], features[:2, :8])
        return result[0], search, int(matrix[0][0, -1])

    result, search, entries = benchmark.pedantic(stages, rounds=15, warmup_rounds=1)
    assert torch.equal(result, refine(scores, features))
    work = least_work(features, scores.shape[1], search, entries)
    title = (
        f"Native stages, {name}: {search.basis_size or 'no'} directions, "
        f"{search.measured_pairs / len(features):.0f} pairs measured a token, "
        f"{search.float_pairs / len(features):.1f} of them in float. Ceilings a second: "
        + ", ".join(f"{rate / 1e9:.0f} G {kind}" for kind, rate in ceilings.items())
    )
    for stage, times in seconds.items():
        row = {"stage": stage, "ms": f"{1e3 * statistics.median(times):.2f}"}
        if stage in work:
            amount, kind = work[stage]
            unit = "MB" if kind == "bytes" else f"M {kind} multiply-adds"
            row["floor, ms"] = f"{1e3 * amount / ceilings[kind]:.2f}"
            row["work"] = f"{amount / 1e6:,.0f} {unit}"
        report.add(title, row)
