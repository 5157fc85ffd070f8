"""Forks, Ctrl-C and exhausted memory, each in a process of its own."""

import sys

import numpy as np
import pytest

import maviseg
from tests.support import run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and reads /proc")


def test_refine_works_in_a_forked_child():
    output = run_python("""
import multiprocessing, torch, maviseg
torch.set_num_threads(2)
names, counts = [str(i) for i in range(40)], torch.ones(40, dtype=torch.int64)
bank = maviseg.PrototypeBank(names, torch.randint(99, (40, 1024)), counts)
scores, features = torch.randn(2000, 40).half(), torch.randn(2000, 1024)
expected = maviseg.refine(scores, features, bank).numpy()

def child():
    found = maviseg.refine(scores, features, bank, concepts=names).numpy()
    return bool((found == expected).all()), torch.get_num_threads()

with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(child).get(60))
""")
    assert output.strip() == "(True, 2)"


@pytest.mark.parametrize(
    "call", ["maviseg.knn(features)", "maviseg.diffuse(graph, features[:9000], iterations=2**16)"]
)
def test_an_interrupt_stops_a_call_that_would_take_minutes_and_frees_its_memory(call):
    output = run_python(
        f"""
import os, signal, threading, torch, maviseg
from bench.memory import resident_bytes
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
features = torch.randn(400_000, 64)
graph = maviseg.build_graph(features[:9000])
for attempt in range(3):
    threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        {call}
    except KeyboardInterrupt:
        print(resident_bytes())
assert maviseg.knn(torch.eye(3), 1)[1].tolist() == [[1], [0], [0]]
""",
        timeout=90,
    )
    first, _, last = map(int, output.split())
    assert last - first < 30e6


@pytest.mark.parametrize("openmp", [True, False])
def test_threads_that_cannot_start_raise(openmp):
    output = run_python(f"""
import re, resource, torch, maviseg
from maviseg.backends import cpu
features = torch.randn(4000, 8)
cpu.context = lambda: cpu.kernels.Context("portable", 60, {openmp})
size = 1024 * int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(resource.RLIMIT_AS, (size + 30 * 2**20, resource.RLIM_INFINITY))
try:
    maviseg.knn(features, 5)
except MemoryError:
    print("raised")
""")
    assert output.strip() == "raised"


def test_an_oversized_array_is_refused_before_it_is_copied():
    terabytes = np.broadcast_to(np.ones(1, ">f4"), (2**24, 2**16))
    with pytest.raises(ValueError, match="past the limit"):
        maviseg.knn(terabytes)
