"""The cost table on a GPU, as `make gpu-report` times it."""

import contextlib

import pytest
import torch

from bench.cost import STAGES
from bench.gpu_report import cases, timing
from bench.report import COST


@pytest.fixture(scope="module")
def small(pytestconfig):
    with contextlib.ExitStack() as stack:
        if rehearse := pytestconfig.getoption("rehearse"):
            from bench.gpu_report.rehearsal import rehearsing

            stack.enter_context(rehearsing())
        elif not torch.cuda.is_available():
            pytest.skip("needs a GPU, or --rehearse")
        yield rehearse


@pytest.fixture(scope="module", params=cases.makers())
def case(request, small):
    return cases.makers(small)[request.param]()


@pytest.mark.parametrize("stage", STAGES)
def test_stage(case, stage, small, benchmark, report):
    rows = benchmark.pedantic(lambda: dict(timing.rows_of(case, stage)))
    assert all("speed-up" in row for row in rows.values()), "no peer could run"
    for mode, row in () if small else rows.items():  # a rehearsal has no times worth showing
        report.add(f"{COST} on a GPU. {mode}", row)
