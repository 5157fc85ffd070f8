import io
import os
import subprocess
import sys
import tarfile

import pytest
import torch

from bench import inputs
from bench import race as racing
from bench.report import Report
from tests.gpu import targets
from tests.support import ROOT

_REPORT = pytest.StashKey[Report]()
_PHOTOGRAPHS = pytest.StashKey[inputs.Photographs]()


def pytest_addoption(parser):
    group = parser.getgroup("maviseg")
    group.addoption("--rounds", type=int, default=3, help="Timed calls of each side.")
    group.addoption("--dino", help=f"A folder with {inputs.DINO}, which makes the real features.")
    group.addoption("--against", metavar="COMMIT", help="Also build this commit, and race it.")
    group.addoption("--model", help="The model whose capture is timed: a hub id or folder.")
    group.addoption("--rehearse", action="store_true", help="Run small GPU cases in the emulator.")


def pytest_configure(config):
    if config.getoption("rehearse"):
        targets.use_the_compiler()
    config.stash[_REPORT] = Report()
    config.stash[_PHOTOGRAPHS] = inputs.Photographs(config.getoption("dino"))


def notices(config):
    return [] if config.getoption("rehearse") else list(config.stash[_PHOTOGRAPHS].notices())


def pytest_report_header(config):
    return notices(config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_terminal_summary(terminalreporter, config):
    yield  # after pytest-benchmark's own table, and the reasons for any skips
    for line in (*notices(config), *config.stash[_REPORT].lines()):
        terminalreporter.write_line(line)


@pytest.fixture
def report(pytestconfig, record_property):
    """Takes rows for the closing tables. They go into the --report file too."""
    tables, rows = pytestconfig.stash[_REPORT], []
    record_property("rows", rows)
    return tables.recording(rows)


@pytest.fixture
def race(benchmark, pytestconfig, record_property):
    def run(ours, peers, rounds=None, **options):
        rounds = rounds or pytestconfig.getoption("rounds")
        outcome = racing.race(benchmark, ours, peers, rounds, **options)
        for name, value in vars(outcome).items():
            benchmark.extra_info[name] = value
            record_property(name, value)
        return outcome

    return run


@pytest.fixture
def tail_calls(pytestconfig):
    """How many calls a percentile is taken from. With one round, none is."""
    return 100 if pytestconfig.getoption("rounds") > 1 else 0


@pytest.fixture(scope="session")
def photographs(pytestconfig):
    return pytestconfig.stash[_PHOTOGRAPHS]


@pytest.fixture(scope="session")
def earlier(pytestconfig, tmp_path_factory):
    """The folder in which the commit of --against is built, if there is one."""
    if not (commit := pytestconfig.getoption("against")):
        return None
    folder = tmp_path_factory.mktemp("earlier")
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    tarfile.open(fileobj=io.BytesIO(archive)).extractall(folder, filter="data")  # noqa: SIM115
    build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(build, cwd=folder, env=os.environ | {"MAVISEG_BUILD_CUDA": "0"}, check=True)
    return folder


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return request.param
