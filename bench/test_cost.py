"""The cost table on the CPU, and its row for the capture."""

from functools import partial

import pytest

import maviseg
from bench.cost import STAGES, Case, add_row
from bench.flux_models import NARROW, Flux
from maviseg.cli.demo import ASSETS
from maviseg.evaluation.benchmarks import benchmark_named


def test_capture(device, race, report, pytestconfig):
    if name := pytestconfig.getoption("model"):
        segmenter = maviseg.Segmenter(name, device=device)
        words = benchmark_named("voc").vocabulary()[0].words
        call = partial(segmenter.capture, ASSETS / "demo.jpg", words)
        case = "{}, {}×{}".format(segmenter.source["name"], *call().features.shape[-2:])
    else:
        call, case = Flux(device, 32, **NARROW).capture, "random 1024×384 FLUX; see --model"
    outcome = race(call, {}, rounds=2, device=device, warm=device != "cpu")
    add_row(report, {"cpu": "the CPU", "cuda": "a GPU"}[device], "capture", case, outcome)


@pytest.fixture(scope="module", params=["attention", "gaussian"])
def case(request, photographs):
    return Case(photographs, request.param)


@pytest.mark.parametrize("stage", STAGES)
def test_stage(case, stage, race, report):
    add_row(report, "the CPU", stage, case.name, race(*case.checked_sides(stage)))
