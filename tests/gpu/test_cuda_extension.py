"""The CUDA CSR build: on the GPU if there is one, and always from its own source on the host."""

import os
import shutil
import subprocess
import sys

import pytest
import torch

import maviseg
from maviseg.backends import cpu as cpu_backend
from maviseg.backends import cuda_extension
from tests import reference
from tests.support import GPU_CONTRACT, ROOT, assert_contract, clustered, real_capture


@pytest.fixture(scope="module")
def host_extension():
    from tests.gpu.host_extension import HostExtension

    return HostExtension()


@pytest.fixture
def on_host(host_extension, monkeypatch):
    monkeypatch.setattr(cuda_extension, "_extension", lambda: host_extension.module)
    monkeypatch.setattr(cuda_extension, "_placement", lambda device: host_extension.placement)
    host_extension.state.calls = host_extension.state.failing_call = 0
    return host_extension.state


@pytest.fixture(params=["host", "gpu"])
def place(request):
    if request.param == "host":
        request.getfixturevalue("on_host")
        return torch.device("cpu")
    device = request.getfixturevalue("gpu")
    if reason := cuda_extension.obstacle(device):
        pytest.skip(reason)
    return device


CASES = {
    "two tokens": lambda: (torch.randn(2, 3), 1),
    "power of two": lambda: (clustered(256, 20), 9),
    "just past one": lambda: (clustered(257, 20), 60),
    "every edge": lambda: (torch.randn(40, 5), 39),
    "hubs and underflow": lambda: (torch.cat([torch.ones(300, 8), torch.randn(2, 8)]), 10),
    "real": lambda: (real_capture("attention")[1], 60),
}


@pytest.mark.parametrize("case", CASES)
def test_gives_the_cpu_build(case, place):
    features, neighbors = CASES[case]()
    distances, indices = maviseg.knn(torch.stack([features, features.flip(0)]), neighbors)
    rank = min(7, neighbors)
    found = cuda_extension.build_graph(distances.to(place), indices.to(place), rank)
    for part, expected in zip(
        found, cpu_backend.build_graph(distances, indices, rank), strict=True
    ):
        torch.testing.assert_close(part.cpu(), expected, rtol=5e-7, atol=0)


@pytest.mark.parametrize("step", range(1, 8))
def test_every_launch_is_checked_and_a_failure_is_not_left_for_the_next(step, on_host):
    on_host.failing_call, lists = step, (torch.ones(1, 2, 1), torch.tensor([[[1], [0]]]))
    with pytest.raises(RuntimeError, match=r"failed to .*: invalid value"):
        cuda_extension.build_graph(*lists, 1)
    assert cuda_extension.build_graph(*lists, 1)[2].tolist() == [[1, 1, 0, 0]]


def test_each_device_is_probed_and_only_this_stage_falls_back(on_host, monkeypatch):
    for cached in ("obstacle", "serves"):
        monkeypatch.setattr(cuda_extension, cached, getattr(cuda_extension, cached).__wrapped__)
    with pytest.warns(RuntimeWarning, match="graph on cuda:0 with slower torch.*load its kernels"):
        assert not cuda_extension.serves(torch.device("cuda", 0))
    assert cuda_extension.serves(torch.device("cuda", on_host.device))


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


@pytest.mark.skipif(torch.cuda.is_available(), reason="test_refine.py covers this on a GPU")
def test_refine_through_triton_and_the_extension(device, on_host, monkeypatch):
    asked = []
    monkeypatch.setattr(cuda_extension, "serves", lambda device: asked.append(device) or True)
    inputs = torch.randn(70, 3), clustered(70, 60)
    found = maviseg.refine(*inputs, iterations=3, backend="triton")
    assert asked
    assert_contract(found, reference.refine(*inputs, iterations=3), **GPU_CONTRACT)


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
