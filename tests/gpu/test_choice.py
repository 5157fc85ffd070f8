"""What "auto" does on first meeting a GPU."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

import maviseg
from maviseg.backends import choice, self_check

GPU = torch.device("cuda", 0)


@pytest.fixture
def first_contact(device, monkeypatch, fresh_backends):
    """Chooses as if for an A100, with the self-checks run on `device`. Lists those of searches."""
    searches, search, stages = [], self_check.check_search, self_check.check_other_stages

    def check_search(backend, _, *tile):
        searches.append(tile)
        search(backend, device, *tile)

    monkeypatch.setattr(self_check, "check_search", check_search)
    monkeypatch.setattr(
        self_check, "check_other_stages", lambda backend, _: stages(backend, device)
    )
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))
    return searches


def chosen(dtype=torch.float32, neighbors=60):
    return choice.choose("auto", SimpleNamespace(device=GPU, dtype=dtype), neighbors).__name__


@pytest.mark.filterwarnings("error:maviseg is using")
def test_each_dtype_and_tile_is_checked_once_at_any_matmul_precision(first_contact):
    torch.set_float32_matmul_precision("medium")
    try:
        names = {chosen(torch.float16), chosen(torch.float16, 7), chosen(torch.bfloat16)}
    finally:
        torch.set_float32_matmul_precision("highest")
    assert names == {"maviseg.backends.triton"}
    assert first_contact == [(torch.float16, 128), (torch.bfloat16, 128)]


def test_the_tile_that_is_checked_is_the_one_about_to_be_used(first_contact, monkeypatch):
    monkeypatch.setattr(self_check, "check_other_stages", lambda *_: None)
    monkeypatch.setattr(self_check, "check_search", lambda *call: first_contact.append(call[3]))
    for neighbors in (120, 121, 256):
        chosen(neighbors=neighbors)
    assert first_contact == [128, 256, 512]


@pytest.mark.parametrize("fault", ["diffused scores are wrong", "ptxas is missing", "sm_75"])
def test_auto_warns_once_and_falls_back(fault, first_contact, monkeypatch):
    def broken(matrix, field, *_):
        if fault == "ptxas is missing":
            raise RuntimeError(fault)
        return field

    monkeypatch.setattr("maviseg_kernels.diffuse.diffuse", broken)
    if fault == "sm_75":
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 5))
    with pytest.warns(RuntimeWarning, match=f"slower torch backend.*{fault}") as caught:
        assert [chosen(), chosen()] == ["maviseg.backends.torch"] * 2
    assert sum("slower torch backend" in str(warning.message) for warning in caught) == 1


def test_cpu_tensors_need_the_interpreter(device, monkeypatch):
    monkeypatch.setattr("maviseg_kernels.INTERPRETED", False)
    with pytest.raises(ValueError, match="TRITON_INTERPRET"):
        maviseg.knn(torch.randn(9, 3), backend="triton")


def test_info_names_the_triton_that_is_needed(tmp_path):
    (tmp_path / "triton.py").write_text("__version__ = '3.3.1'")
    command = [sys.executable, "-m", "maviseg", "info"]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert (
        "need Triton 3.4 or later, which comes with torch 2.8, but this is Triton 3.3.1" in output
    )
