"""Test data, and the accuracy contract as assertions."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from tests import reference

ROOT = Path(__file__).parent.parent
CPU_CONTRACT = {"error": 5e-4, "labels": 0.999}
GPU_CONTRACT = {"error": 2e-3, "labels": 0.995}


def run_python(code, timeout=300):
    command = [sys.executable, "-c", code]
    return subprocess.check_output(command, text=True, cwd=ROOT, timeout=timeout)


def data_path(*parts):
    folder = os.environ.get("MAVISEG_TEST_DATA")
    if not folder:
        pytest.skip("needs real data that can't be redistributed: set MAVISEG_TEST_DATA")
    return Path(folder, *parts)


def real_capture(name):
    """Everyone has "bundled", the demo's. The others are at the paper's size."""
    bundled = ROOT / "maviseg/assets/demo.safetensors"
    tensors = load_file(
        bundled if name == "bundled" else data_path("captures", f"{name}.safetensors")
    )
    return tensors["scores"], tensors["features"]


def clustered(tokens, channels, clusters=6, rank=8, spread=0.3, noise=0.02):
    """Features shaped like real ones: an offset, clusters, a few strong directions, some noise."""
    centres = torch.randn(clusters, channels)[torch.randint(clusters, (tokens,))]
    within = torch.randn(tokens, rank) @ torch.randn(rank, channels) / rank**0.5
    return torch.randn(channels) + centres + spread * within + noise * torch.randn(tokens, channels)


def few_directions(tokens):
    """Rows of −1, 0 and 1 in up to three channels: full of ties, zero rows and opposites."""
    used = int(torch.randint(1, 4, ()))
    return torch.nn.functional.pad(torch.randint(-1, 2, (tokens, used)), (0, 16 - used)).float()


def relative_error(found, expected):
    return float(
        (found.cpu().double() - expected).norm() / expected.double().norm().clamp(min=1e-300)
    )


def assert_contract(found, expected, error=5e-4, labels=0.999):
    assert found.dtype == torch.float32 and found.shape == expected.shape
    assert relative_error(found, expected) <= error
    assert (found.cpu().argmax(-1) == expected.argmax(-1)).double().mean() >= labels


def assert_exact_neighbors(features, distances, indices, tolerance=2e-6, matrix=None):
    """Compares by distance, since rounding may swap near ties. `matrix` is the reference's."""
    distances, indices = distances.cpu(), indices.cpu()
    matrix = reference.distance_matrix(features.cpu()) if matrix is None else matrix
    best = matrix.topk(indices.shape[1], largest=False).values
    assert (distances.diff() >= 0).all() and (distances >= 0).all()
    assert (indices.sort().values.diff() > 0).all(), "a neighbour is listed twice"
    torch.testing.assert_close(distances.double(), best, rtol=0, atol=tolerance)
    torch.testing.assert_close(matrix.gather(1, indices), best, rtol=0, atol=2 * tolerance)


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    interface = "lo0" if sys.platform == "darwin" else "lo"
    return os.environ | {
        "GLOO_SOCKET_IFNAME": interface,
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
    }


def launch_two_processes(*arguments):
    environment = loopback()
    launcher = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    command = [sys.executable, "-m", *launcher, f"--master-port={environment['MASTER_PORT']}"]
    command += ["-m", "maviseg", *map(str, arguments)]
    return subprocess.check_output(command, env=environment, text=True, timeout=300)
