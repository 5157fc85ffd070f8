"""The CUDA extension's graph build, on a GPU or in the emulator."""

import os
import shutil
import subprocess
import sys

import pytest
import torch

import maviseg
from maviseg.backends import cpu as cpu_backend
from maviseg.backends.triton import cuda_extension
from tests import reference
from tests.support import ROOT, clustered, real_capture

serves = cuda_extension.serves  # before the emulator replaces it


@pytest.fixture
def build_graph(device):
    if not cuda_extension.serves(device):
        pytest.skip("needs the CUDA extension, and so nvcc")

    def build(distances, indices, rank):
        parts = torch.ops.maviseg.build_graph(
            distances.to(device), indices.to(device), rank, "triton"
        )
        return [part.cpu() for part in parts]

    return build


@pytest.fixture
def runtime(emulator):
    if not emulator.extension:
        pytest.skip("needs nvcc")
    emulator.extension.runtime.calls = emulator.extension.runtime.failing_call = 0
    return emulator.extension.runtime


CASES = {
    "two tokens": lambda: (torch.randn(2, 3), 1),
    "power of two": lambda: (clustered(256, 20), 9),
    "just past one": lambda: (clustered(257, 20), 60),
    "every edge": lambda: (torch.randn(40, 5), 39),
    "hubs and underflow": lambda: (torch.cat([torch.ones(300, 8), torch.randn(2, 8)]), 10),
    "six merges": lambda: (torch.cat([torch.ones(1100, 8), torch.randn(30, 8)]), 3),
    "real": lambda: (real_capture("bundled")[1][::4], 60),
}


@pytest.mark.compiled
@pytest.mark.parametrize("case", CASES)
def test_gives_the_cpu_build(case, build_graph):
    features, neighbors = CASES[case]()
    lists = *maviseg.knn(torch.stack([features, features.flip(0)]), neighbors), min(7, neighbors)
    for part, expected in zip(build_graph(*lists), cpu_backend.build_graph(*lists), strict=True):
        torch.testing.assert_close(part, expected, rtol=5e-7, atol=0)


@pytest.mark.compiled
@pytest.mark.parametrize("index", [-1, 50, 2**31, 2**32 + 3, -(2**63), "own"])
def test_an_index_that_names_no_other_token_is_an_edge_of_no_weight(index, build_graph):
    distances, indices = maviseg.knn(clustered(50, 8), 6)
    indices[:, -1] = torch.arange(50) if index == "own" else index
    found = maviseg.Graph(*build_graph(distances, indices, 3))
    rows = torch.arange(50).repeat_interleave(found.row_offsets.diff())
    used = rows, found.columns[: len(rows)]
    dense = torch.zeros(50, 50).index_put_(used, found.values[: len(rows)], accumulate=True)
    expected = reference.build_graph(distances[:, :-1], indices[:, :-1], 3)
    torch.testing.assert_close(dense.double(), expected, rtol=1e-6, atol=1e-30)


@pytest.mark.compiled
@pytest.mark.parametrize("choices", [1, 4, 44])
def test_lists_of_any_indices_stay_in_range(choices, build_graph):
    """With repeats, and lists longer than there are tokens."""
    distances, indices = torch.rand(2, 40, 45), torch.randint(choices, (2, 40, 45)) - choices // 22
    offsets, columns, values = build_graph(distances, indices, 7)
    assert offsets.diff().min() >= 45 and offsets.max() <= 2 * 40 * 45
    assert columns.min() >= 0 and columns.max() < 40 and values.isfinite().all()


@pytest.mark.parametrize("step", range(1, 8))
def test_every_launch_is_checked_and_a_failure_is_not_left_for_the_next(step, runtime):
    runtime.failing_call, lists = step, (torch.ones(1, 2, 1), torch.tensor([[[1], [0]]]))
    with pytest.raises(RuntimeError, match=r"failed to .*: invalid value"):
        cuda_extension.build_graph(*lists, 1)
    assert cuda_extension.build_graph(*lists, 1)[2].tolist() == [[1, 1, 0, 0]]


def test_each_device_is_probed_and_only_this_stage_falls_back(runtime, monkeypatch):
    monkeypatch.setattr(cuda_extension, "obstacle", cuda_extension.obstacle.__wrapped__)
    with pytest.warns(RuntimeWarning, match=r"cuda:0.*load its kernels"):
        assert not serves.__wrapped__(torch.device("cuda", 0))
    assert serves.__wrapped__(torch.device("cuda", runtime.device))


@pytest.mark.parametrize("required", ["", "1"])
def test_an_nvcc_that_fails(required, tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/nvcc").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "bin/nvcc").chmod(0o755)
    only_cuda = (
        "import setup as s;"
        "s.setup(ext_modules=s.extensions()[1:], cmdclass={'build_ext': s.NinjaBuild})"
    )
    build = subprocess.run(
        [sys.executable, "-c", only_cuda, "build_ext", "-b", tmp_path, "-t", tmp_path],
        env=os.environ | {"CUDA_HOME": str(tmp_path), "MAVISEG_BUILD_CUDA": required},
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert (build.returncode != 0, "goes without" in build.stderr) == (bool(required), not required)


@pytest.mark.skipif(
    not shutil.which("nvcc") or os.environ.get("MAVISEG_BUILD_CUDA") == "0",
    reason="not built: needs nvcc",
)
def test_real_extension_imports_and_reports_a_bad_device():
    from maviseg import _cuda

    with pytest.raises(RuntimeError, match="CUDA graph build failed"):
        _cuda.probe(4096)


def test_rocm_builds_the_graph_with_torch(monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.4")
    assert "ROCm" in cuda_extension.obstacle.__wrapped__()
