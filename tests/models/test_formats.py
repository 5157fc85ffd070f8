"""Stored files. Those in stored/ were written by version 1 and must open in every later one."""

from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

import maviseg
from maviseg.io import files
from tests.support import data_path

STORED = Path(__file__).parent / "stored"


def small_capture():
    scores, features = (
        torch.arange(24.0).reshape(2, 6, 2),
        torch.arange(36.0).reshape(2, 6, 3).bfloat16(),
    )
    return maviseg.Capture(
        scores,
        features,
        (2, 3),
        ("dog", "café"),
        {"kind": "test"},
        (30, 20),
        {"both": ("dog", "café")},
    )


@pytest.mark.parametrize("stored", [False, True])
def test_capture_opens_whole(stored, tmp_path):
    expected = small_capture()
    expected.save(tmp_path / "capture_v1.safetensors")
    found = maviseg.Capture.load((STORED if stored else tmp_path) / "capture_v1.safetensors")
    torch.testing.assert_close(
        (found.scores, found.features), (expected.scores, expected.features), rtol=0, atol=0
    )
    assert repr(found) == repr(expected)


def test_version_1_bank_opens_whole():
    bank = maviseg.PrototypeBank.load(STORED / "bank_v1.safetensors")
    assert (bank.concepts, bank.images, bank.counts.tolist()) == (("dog", "café"), 1, [1, 1])
    assert (bank.source, bank.settings) == (
        {"kind": "test"},
        {"fraction": 0.02, "temperature": 0.3},
    )
    torch.testing.assert_close(bank.prototypes[0], torch.tensor([15.0, 16, 17]) / 770**0.5)


def test_capture_without_a_format_mark():
    capture = maviseg.Capture.load(data_path("captures/attention.safetensors"))
    assert capture.grid == (64, 64) and capture.concepts[0] == "aeroplane"


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({"version": "2"}, "upgrade maviseg"),
        ({"format": "maviseg.bank"}, "it is a bank file"),
        ({"concepts": '["a", "b"]'}, "no 'grid'"),
        ({"concepts": '["a", "b"]', "grid": "[5, 5]"}, "don't fit"),
        ({"concepts": "7", "grid": "[2, 3]"}, "cannot read"),
        ({"concepts": "[", "grid": "[2, 3]"}, "cannot read"),
    ],
)
def test_bad_files_are_named(metadata, message, tmp_path):
    save_file(
        {"scores": torch.ones(6, 2), "features": torch.ones(6, 3)}, tmp_path / "odd", metadata
    )
    with pytest.raises(ValueError, match=message) as caught:
        maviseg.Capture.load(tmp_path / "odd")
    assert "odd" in str(caught.value)


def test_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError("disk full")

    (tmp_path / "a").write_text("old")
    monkeypatch.setattr("os.fsync", disk_full)
    with pytest.raises(OSError, match="disk full"):
        files.write_atomically(tmp_path / "a", b"new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
