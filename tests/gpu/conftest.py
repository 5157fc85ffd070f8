import numpy as np
import pytest
import torch

from tests.gpu import targets


@pytest.fixture
def device(request, orders, fusing, monkeypatch):
    """The GPU if there is one. Otherwise the CPU, where Triton's interpreter runs the kernels.

    With --emulate it is the CPU too, and the emulator runs and checks the compiled code.
    """
    targets.require_triton()
    from maviseg.backends.triton import checked as checked_triton
    from maviseg_kernels import launching

    launching._plan.cache_clear()  # some tests change the tiles
    monkeypatch.setattr(checked_triton, "_usable", {})
    if request.config.getoption("emulate"):
        from tests.gpu.emulator.checking import checking_stages

        with checking_stages(request.getfixturevalue("emulated_gpu"), orders, fusing):
            yield torch.device("cpu")
    elif torch.cuda.is_available():
        yield torch.device("cuda", 0)
    else:
        targets.require_interpreter()
        monkeypatch.setattr("triton.runtime.interpreter.InterpreterBuilder.create_dot", _even_dot)
        yield torch.device("cpu")


def _even_dot(_, a, b, total, *options):
    """A GPU rounds alike in every place of a tile. BLAS doesn't, so duplicates wouldn't tie."""
    from triton.runtime.interpreter import TensorHandle

    exact = a.data.astype(np.float64) @ b.data.astype(np.float64) + total.data
    return TensorHandle(exact.astype(np.float32), total.dtype.scalar)


@pytest.fixture(scope="session")
def emulated_gpu(pytestconfig):
    from tests.gpu.emulator.gpu import EmulatedGpu

    return EmulatedGpu(pytestconfig.getoption("emulate"))


@pytest.fixture
def emulator(emulated_gpu):
    """The emulated GPU, for tests that look at its findings themselves."""
    from tests.gpu.emulator.machine import RUNS

    emulated_gpu.machine.start(RUNS["shuffled"])
    with emulated_gpu.attached():
        yield emulated_gpu
    assert not emulated_gpu.machine.take_findings()


@pytest.fixture
def gpu():
    if not torch.cuda.is_available():
        pytest.skip("needs a GPU")
    return torch.device("cuda", 0)


def pytest_collection_modifyitems(items):
    # The interpreter computes both sides of a `where` in NumPy, which warns about the unused one.
    for item in items:
        if "device" in item.fixturenames:
            item.add_marker(pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning"))
