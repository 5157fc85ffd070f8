"""A container's CPU quota."""

import pytest
import torch

import maviseg
from maviseg import _cpu
from maviseg.backends import threads


@pytest.fixture
def container(monkeypatch, set_threads):
    """Of two processors, on a host with six."""
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    set_threads(6)
    monkeypatch.setattr(threads, "processors", lambda: 2)


def test_the_kernels_keep_to_it_unless_the_user_has_chosen(container, monkeypatch):
    used, make = [], _cpu.Context
    monkeypatch.setattr(_cpu, "Context", lambda *a, **k: used.append(a[1]) or make(*a, **k))
    features = torch.randn(50, 8)
    maviseg.knn(features)
    assert torch.get_num_threads() == 6
    torch.set_num_threads(1)
    maviseg.knn(features)
    torch.set_num_threads(6)
    monkeypatch.setenv("OMP_NUM_THREADS", "6")
    maviseg.knn(features)
    assert used == [2, 1, 6]


def test_the_models_keep_to_it(container, tiny, photo):
    segmenter, used = maviseg.Segmenter(tiny("dino"), resolution=56), []
    segmenter.model.network.register_forward_pre_hook(
        lambda *_: used.append(torch.get_num_threads())
    )
    segmenter(photo, clicks={"thing": [(5, 5)]})
    assert used == [2] and torch.get_num_threads() == 6
