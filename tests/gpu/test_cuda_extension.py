"""The CUDA CSR build: on the GPU if there is one, and always from its own source on the host."""

import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig

import pytest
import torch

import maviseg
from maviseg.backends import cpu as cpu_backend
from maviseg.backends import cuda_extension
from tests import reference
from tests.support import GPU_CONTRACT, ROOT, assert_contract, clustered, real_capture


@pytest.fixture(scope="module")
def host_module(tmp_path_factory):
    pybind11 = pytest.importorskip("pybind11")
    target = tmp_path_factory.mktemp("host_cuda") / "_cuda.so"
    includes = [ROOT / "tests/gpu/host_cuda", pybind11.get_include(), sysconfig.get_path("include")]
    subprocess.run(
        [
            os.environ.get("CXX", "c++"),
            *("-std=c++17", "-O1", "-shared", "-fPIC", "-fvisibility=hidden"),
            *(["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []),
            *(f"-I{path}" for path in includes),
            *("-x", "c++", ROOT / "csrc/cuda/build_graph.cu", ROOT / "csrc/bindings/cuda.cpp"),
            *("-o", target),
        ],
        check=True,
    )
    return importlib.util.module_from_spec(
        importlib.util.spec_from_file_location("host._cuda", target)
    )


@pytest.fixture
def on_host(host_module, monkeypatch):
    host_module.__spec__.loader.exec_module(host_module)
    monkeypatch.setattr(cuda_extension, "_extension", lambda: host_module)
    monkeypatch.setattr(cuda_extension, "_placement", lambda device: (3, 0x1234))
    for name, value in {"DEVICE": 3, "STREAM": 0x1234, "FAILING_STEP": 0}.items():
        monkeypatch.setenv(f"HOST_CUDA_{name}", str(value))


@pytest.fixture(params=["host", "gpu"])
def place(request):
    if request.param == "host":
        request.getfixturevalue("on_host")
        return torch.device("cpu")
    device = request.getfixturevalue("gpu")
    if reason := cuda_extension.unavailable_reason():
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
    distances, indices = maviseg.knn(features, neighbors)
    rank = min(7, neighbors)
    sigma = distances[:, rank - 1].double().clamp(min=1e-6)
    weights = torch.exp(-distances.double().square() / (sigma[:, None] * sigma[indices]))
    found = cuda_extension.assemble(indices.to(place), weights.to(place))
    for part, expected in zip(
        found, cpu_backend.build_graph(distances, indices, rank), strict=True
    ):
        torch.testing.assert_close(part.cpu(), expected, rtol=2e-7, atol=0)


@pytest.mark.parametrize("step", range(1, 8))
def test_every_launch_is_checked(step, on_host, monkeypatch):
    monkeypatch.setenv("HOST_CUDA_FAILING_STEP", str(step))
    with pytest.raises(RuntimeError, match=r"failed to .*: invalid value"):
        cuda_extension.assemble(torch.tensor([[1], [0]]), torch.ones(2, 1, dtype=torch.float64))


@pytest.mark.skipif(torch.cuda.is_available(), reason="test_triton.py covers this on a GPU")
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
        _cuda.workspace_bytes(100, 5, 4096)


def test_rocm_builds_the_graph_with_torch(monkeypatch):
    monkeypatch.setattr(torch.version, "hip", "6.4")
    assert "ROCm" in cuda_extension.unavailable_reason.__wrapped__()
