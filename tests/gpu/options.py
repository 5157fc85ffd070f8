"""A pytest plug-in that chooses where the GPU code runs, and so which of its tests do."""

import pytest
import torch

from tests.gpu import targets

ORDERS = ["forward", "backward", "shuffled"]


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


def _runs_once(node):
    return node.config.getoption("one_run") or node.get_closest_marker("large")


def pytest_generate_tests(metafunc):
    if "emulated_runs" in metafunc.fixturenames and metafunc.config.getoption("emulate"):
        # Fusing changes the bits, so it is a test of its own, held to the same reference.
        cases = {"ordered": (ORDERS, False), "fused": (["shuffled"], True)}
        cases = {"once": (["shuffled"], False)} if _runs_once(metafunc.definition) else cases
        metafunc.parametrize("emulated_runs", cases.values(), ids=cases)


@pytest.fixture
def emulated_runs():
    """With --emulate, the orders in which each stage runs and whether to fuse."""


def _belongs(item, emulating):
    if emulating:
        return {"device", "emulator"} & set(item.fixturenames)
    too_big = item.get_closest_marker("compiled") and not torch.cuda.is_available()
    return not too_big and "emulator" not in item.fixturenames


def pytest_collection_modifyitems(config, items):
    emulating = config.getoption("emulate")
    config.hook.pytest_deselected(items=[item for item in items if not _belongs(item, emulating)])
    items[:] = [item for item in items if _belongs(item, emulating)]
