"""Threads, determinism, torch.compile, imports and memory."""

import platform
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import maviseg
from maviseg.backends import cpu as cpu_backend
from maviseg.backends import operators
from maviseg.backends.faults import Faults
from tests.support import clustered, run_python


@pytest.mark.parametrize("make", [clustered, torch.randn])
def test_same_bits_at_any_thread_count(make, instruction_set, set_threads):
    inputs = torch.randn(1500, 70), make(1500, 1100), torch.randn(70, 1100)
    results = []
    for threads in (1, 2, 2, 3, 7):
        set_threads(threads)
        results.append(maviseg.refine(*inputs))
    assert all(torch.equal(results[0], result) for result in results)


@pytest.mark.parametrize("concepts", [43, 75])
def test_diffusion_gives_the_same_bits_however_its_panels_are_shared(concepts, set_threads):
    graph, field = maviseg.build_graph(clustered(700, 9)), torch.randn(700, concepts)
    results = []
    for threads in (1, 2, 3, 8):
        set_threads(threads)
        results.append(maviseg.diffuse(graph, field, iterations=4))
    assert all(torch.equal(results[0], result) for result in results)


def test_concurrent_calls():
    cases = [(torch.randn(400 + i, 6), clustered(400 + i, 200)) for i in range(12)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda case: maviseg.refine(*case), cases))
    assert all(torch.equal(f, maviseg.refine(*case)) for f, case in zip(found, cases, strict=True))


def test_gil_is_released(monkeypatch):
    features, inside, seen_inside = torch.randn(1, 1, 3000, 1024), False, threading.Event()
    knn = cpu_backend.kernels.knn

    def native(*arguments, **options):
        nonlocal inside
        inside = True
        knn(*arguments, **options)
        inside = False

    monkeypatch.setattr(cpu_backend.kernels, "knn", native)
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
        cpu_backend.knn(features, None, 5, Faults(False, features.device))
    finally:
        done.set()
        sys.setswitchinterval(interval)
    assert seen_inside.is_set()


@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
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
    ops, settings = torch.ops.maviseg, (0.9, 0.98, 3)
    for op, arguments in [
        (ops.knn.default, (features, bank, 5, backend, False)),
        (ops._rounded_knn.default, (features, None, 5, backend, False)),
        (ops.fuse_scores.default, (scores, similarities, bank, 0.5, backend, False)),
        (ops.build_graph.default, (distances, indices, 3, backend)),
        (ops.diffuse.default, (*matrix, scores[:, 0], *settings, backend, False)),
        (ops.refine.checking, (scores, features, bank, 5, 3, *settings, 0.5, backend, True)),
    ]:
        assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}


def test_refining_imports_no_heavy_library():
    loaded = run_python(
        "import sys, torch, maviseg; maviseg.refine(torch.rand(9, 2), torch.rand(9, 3));"
        "print(*sys.modules)"
    )
    assert not {"diffusers", "transformers", "triton"} & set(loaded.split())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_is_linear_in_tokens():
    extra = run_python(
        "import torch, maviseg; from bench.memory import peak_extra_bytes;"
        "s, x = torch.randn(40960, 27), torch.randn(40960, 256);"
        "print(peak_extra_bytes(lambda: maviseg.refine(s, x)))"
    )
    assert 40960 * 256 * 4 < int(extra) < 500e6


@pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="AMX is for x86-64 Linux"
)
def test_the_matrix_unit_is_asked_for_only_by_a_call_that_runs_on_it():
    before, after, chosen = run_python("""
import ctypes, os, torch, maviseg
from maviseg.backends import cpu

def granted():  # arch_prctl(ARCH_GET_XCOMP_PERM), and the bit of the tiles' data
    ctypes.CDLL(None).syscall(158, 0x1022, ctypes.byref(features := ctypes.c_uint64()))
    return features.value >> 18 & 1

for name in ("portable", ""):
    os.environ["MAVISEG_CPU_ISA"] = name
    maviseg.refine(torch.randn(30, 3), torch.randn(30, 5))
    print(granted())
print(cpu.instruction_set())
""").split()
    assert (before, after) == ("0", "1" if chosen == "amx" else "0")
