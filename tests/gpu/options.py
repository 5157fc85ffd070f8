"""A pytest plug-in that chooses where the GPU code runs, and so which of its tests do."""

import pytest
import torch

from tests.gpu import targets
from tests.gpu.emulator.machine import RUNS


def pytest_addoption(parser):
    parser.addoption(
        "--emulate",
        choices=targets.NVIDIA,
        help="Run only the GPU tests, on the code compiled for this GPU, in the emulator.",
    )
    parser.addoption(
        "--one-run",
        action="store_true",
        help="Emulate each stage once, shuffled, and not in three orders and then fused.",
    )


def pytest_configure(config):
    if config.getoption("emulate"):
        targets.use_the_compiler()


def pytest_generate_tests(metafunc):
    if "fusing" in metafunc.fixturenames and metafunc.config.getoption("emulate"):
        # Fusing changes the bits, so it is a test of its own, held to the same reference.
        metafunc.parametrize("fusing", [False, True], ids=["unfused", "fused"])


@pytest.fixture
def fusing():
    """Whether the emulator joins every multiply and add that ptxas may."""
    return False


def _runs_once(item):
    return item.config.getoption("one_run") or item.get_closest_marker("large")


@pytest.fixture
def orders(request, fusing):
    """Those in which the emulator runs each stage."""
    return ["shuffled"] if fusing or _runs_once(request.node) else list(RUNS)


def _belongs(item, emulating):
    if emulating:
        fused = hasattr(item, "callspec") and item.callspec.params.get("fusing")
        return {"device", "emulator"} & set(item.fixturenames) and not (fused and _runs_once(item))
    too_big = item.get_closest_marker("compiled") and not torch.cuda.is_available()
    return not too_big and "emulator" not in item.fixturenames


def pytest_collection_modifyitems(config, items):
    emulating = config.getoption("emulate")
    config.hook.pytest_deselected(items=[item for item in items if not _belongs(item, emulating)])
    items[:] = [item for item in items if _belongs(item, emulating)]
