"""Threads, determinism, torch.compile, imports and memory."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import maviseg
from maviseg.backends import operators
from tests.support import ROOT, clustered


def run_python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT
    ).stdout


@pytest.mark.parametrize("make", [clustered, torch.randn])
def test_same_bits_at_any_thread_count(make, instruction_set, set_threads):
    inputs = torch.randn(1500, 70), make(1500, 1100), torch.randn(70, 1100)
    results = []
    for threads in (1, 2, 2, 3, 7):
        set_threads(threads)
        results.append(maviseg.refine(*inputs))
    assert all(torch.equal(results[0], result) for result in results)


def test_concurrent_calls():
    cases = [(torch.randn(400 + i, 6), clustered(400 + i, 200)) for i in range(12)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda case: maviseg.refine(*case), cases))
    assert all(torch.equal(f, maviseg.refine(*case)) for f, case in zip(found, cases, strict=True))


def test_gil_is_released():
    from maviseg import _cpu

    features, inside, seen_inside = torch.randn(1, 3000, 1024), False, threading.Event()
    out = torch.empty(3000, 5), torch.empty(3000, 5, dtype=torch.int64)
    arguments = [
        _cpu.Context("portable", 1),
        features.data_ptr(),
        _cpu.Dtype.float32,
        tuple(features.shape),
        features.stride(),
        True,
        0,
        0,
        0,
        5,
        0,
        out[0].data_ptr(),
        out[1].data_ptr(),
    ]
    done = threading.Event()

    def watch():
        while not done.wait(0.001):
            if inside:
                seen_inside.set()

    # With no forced switches, the watcher runs only while this thread lets go of the GIL.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1000)
    try:
        threading.Thread(target=watch).start()
        inside = True
        _cpu.knn(*arguments)
        inside = False
    finally:
        done.set()
        sys.setswitchinterval(interval)
    assert seen_inside.is_set()


@pytest.mark.parametrize("compiler", ["aot_eager", "inductor"])
def test_torch_compile_traces_the_whole_call(compiler):
    def pipeline(scores, features, bank):
        return 2 * maviseg.refine(scores + 1, features, bank, time_dim=0, check_finite=False)

    torch.compiler.reset()
    compiled = torch.compile(pipeline, fullgraph=True, backend=compiler)
    for tokens, concepts in ((80, 4), (50, 6), (90, 3)):
        inputs = (
            torch.randn(2, tokens, concepts),
            torch.randn(2, tokens, 9),
            torch.randn(concepts, 9),
        )
        assert torch.equal(compiled(*inputs), pipeline(*inputs))


def test_torch_compile_traces_the_stages():
    def pipeline(field, features):
        graph = maviseg.build_graph(features, check_finite=False)
        return maviseg.diffuse(graph, field, check_finite=False)

    inputs = torch.randn(80, 4), torch.randn(80, 9)
    assert torch.equal(
        torch.compile(pipeline, fullgraph=True, backend="aot_eager")(*inputs), pipeline(*inputs)
    )


@pytest.mark.parametrize("backend", ["cpu", "torch"])
def test_opcheck(backend):
    scores, features, bank = torch.randn(2, 1, 30, 4), torch.randn(2, 1, 30, 9), torch.randn(4, 9)
    distances, indices, similarities = operators.knn(features, bank, 5, backend, False)
    matrix = operators.build_graph(distances, indices, 3, backend)
    for op, arguments in [
        (operators.knn, (features, bank, 5, backend, False)),
        (operators.fuse_scores, (scores, similarities, bank, 0.5, backend, False)),
        (operators.build_graph, (distances, indices, 3, backend)),
        (operators.diffuse, (*matrix, scores[:, 0], 0.9, 0.98, 3, backend, False)),
    ]:
        assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}


def test_refining_imports_no_heavy_library():
    loaded = run_python(
        "import sys, torch, maviseg; maviseg.refine(torch.rand(9, 2), torch.rand(9, 3));"
        "print(*sys.modules)"
    )
    assert not {"diffusers", "transformers", "triton"} & set(loaded.split())


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_is_linear_in_tokens():
    extra = run_python(
        "import torch, maviseg; from bench.memory import peak_extra_bytes;"
        "s, x = torch.randn(40960, 27), torch.randn(40960, 256);"
        "print(peak_extra_bytes(lambda: maviseg.refine(s, x)))"
    )
    assert 40960 * 256 * 4 < int(extra) < 500e6
