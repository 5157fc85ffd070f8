"""The work that `refine` does on an A100, as counted by bench/gpu_model."""

import json
import subprocess
import sys

import pytest

from tests.support import ROOT

LIMITS = {
    "search_flop": (4096**2 * 3072, 60e9),
    "search_l2_bytes": (0.8e9, 1.1e9),
    "selection_instructions": (10e6, 40e6),
    "launches": (40, 50),
    "syncs": (1, 1),
    "batch8_launches": (40, 50),
    "peak_bytes": (4096 * 3072 * 2, 64e6),
}


@pytest.fixture(scope="module")
def counts():
    pytest.importorskip("triton", reason="Triton is only published for Linux")
    return json.loads(
        subprocess.check_output([sys.executable, "-m", "bench.gpu_model", "--json"], cwd=ROOT)
    )


@pytest.mark.parametrize("key", LIMITS)
def test_counts(key, counts):
    """The lower limits catch a count that has gone blind."""
    least, most = LIMITS[key]
    assert least <= counts[key] <= most


def test_machine_code_gives_the_flops_of_one_triangle(counts):
    (kernel,) = (each for each in counts["kernels"] if each["name"] == "knn_distances")
    assert kernel["counts"]["flop"] == 32 * 33 // 2 * 2 * 128 * 128 * 3072
