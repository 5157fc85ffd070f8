import pytest
import torch


@pytest.fixture
def device():
    """The GPU if there is one; otherwise the CPU, where Triton's interpreter runs the kernels."""
    pytest.importorskip("triton", reason="Triton is only published for Linux")
    return torch.device("cuda", 0) if torch.cuda.is_available() else torch.device("cpu")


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
