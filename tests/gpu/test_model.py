"""The work that `refine` does on an A100, as bench/gpu_model counts it in the emulator."""

import json
import subprocess
import sys

import pytest

from maviseg.common.defaults import FEATURES_MODEL
from tests.gpu import targets
from tests.gpu.emulator import extension
from tests.support import ROOT
from tests.trained.models import require_downloaded

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not extension.can_be_built(), reason="needs nvcc"),
]
# For any Triton. The lower limits catch a count that has gone blind.
LIMITS = {
    "instructions": (80e6, 160e6),
    "cache_lines": (12e6, 30e6),
    "search_flop": (4096**2 * 3072, 60e9),
    "search_l2_bytes": (0.8e9, 1.1e9),
    "selection_instructions": (10e6, 40e6),
    "launches": (40, 51),
    "syncs": (1, 1),
    "batch8_launches": (40, 51),
    "peak_bytes": (4096 * 3072 * 2, 64e6),
}


def run(module, *arguments):
    """The command itself checks the result, and fails on any finding."""
    targets.require_triton()
    return subprocess.check_output([sys.executable, "-m", module, "--json", *arguments], cwd=ROOT)


def count(*arguments):
    counts = json.loads(run("bench.gpu_model", *arguments))
    for key, (least, most) in LIMITS.items():
        assert least <= counts[key] <= most, key
    return counts


def test_gaussian_features():
    counts = count()
    (kernel,) = (each for each in counts["kernels"] if each["name"] == "knn_distances")
    assert kernel["counts"]["flop"] == 32 * 33 // 2 * 2 * 128 * 128 * 3072  # one triangle
    trips = counts["data_dependent_trips"]
    assert trips["degree"] / 16 <= trips["for done in"] < trips["degree"] / 16 + 1


def test_a_real_capture():
    require_downloaded(FEATURES_MODEL)
    counts = count("--features", "attention")
    assert counts["triton"] != targets.COUNTED_TRITON or counts["instructions"] <= 145e6


def test_sorting_a_hub_costs_little_more_for_each_edge_as_it_grows():
    added = json.loads(run("bench.gpu_model.hubs"))
    assert 0 < added["16000"] / 16000 < 2 * added["1024"] / 1024  # counting would give 16 times
