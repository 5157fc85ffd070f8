import functools

import pytest
import torch

from bench import inputs
from bench.race import race as run_race
from bench.report import Report

_REPORT = pytest.StashKey[Report]()


def pytest_addoption(parser):
    group = parser.getgroup("maviseg")
    group.addoption("--rounds", type=int, default=5, help="Timed calls of each side.")
    group.addoption("--dino", help="DINOv2 ViT-S/14, to make real features: a hub id or folder.")
    group.addoption("--model", help="The model whose capture is timed: a hub id or folder.")


def pytest_configure(config):
    config.stash[_REPORT] = Report()


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter, config):
    yield  # after pytest-benchmark's own table, and the reasons for any skips
    for line in config.stash[_REPORT].lines():
        terminalreporter.write_line(line)


@pytest.fixture
def report(pytestconfig):
    return pytestconfig.stash[_REPORT]


@pytest.fixture
def race(benchmark, pytestconfig):
    return functools.partial(run_race, benchmark, rounds=pytestconfig.getoption("rounds"))


@pytest.fixture(scope="session")
def photographs(pytestconfig):
    return inputs.Photographs(pytestconfig.getoption("dino"))


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return request.param
