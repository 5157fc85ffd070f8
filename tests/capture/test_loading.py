import json
import shutil
from unittest import mock

import huggingface_hub
import pytest
import torch
from huggingface_hub import errors

import maviseg
from maviseg.capture.dino import DinoCapturer


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (errors.GatedRepoError("403", response=mock.MagicMock()), "gated: accept its terms"),
        (errors.RepositoryNotFoundError("404", response=mock.MagicMock()), "check the name"),
        (errors.LocalEntryNotFoundError("offline"), "check the network"),
    ],
)
def test_hub_failures_say_what_to_do(error, message, monkeypatch):
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", mock.Mock(side_effect=error))
    with pytest.raises(OSError, match=message) as caught:
        maviseg.Segmenter.from_pretrained("some/model")
    assert len(str(caught.value)) < 160


def test_hub_id_loads_from_the_cache_while_offline(tiny, tmp_path, monkeypatch):
    repository, commit = tmp_path / "models--some--dino", "0" * 40
    shutil.copytree(tiny("dino"), repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs/main").write_text(commit)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    source = maviseg.Segmenter.from_pretrained("some/dino").source
    assert source == maviseg.Segmenter(tiny("dino")).source | {"name": "some/dino"}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("config.json", {"model_type": "bert"}, "kind 'bert'"),
        ("model_index.json", {"_class_name": "StableDiffusionXLPipeline"}, "Use a FLUX.1"),
        ("notes.json", {}, "no model_index.json"),
    ],
)
def test_wrong_kind_of_model(name, content, message, tmp_path):
    (tmp_path / name).write_text(json.dumps(content))
    with pytest.raises(OSError, match=message):
        maviseg.Segmenter(tmp_path)


def test_pickled_weights_are_not_opened(tiny, tmp_path):
    shutil.copy(tiny("dino") / "config.json", tmp_path)
    torch.save({}, tmp_path / "pytorch_model.bin")
    with pytest.raises(OSError, match="safetensors"):
        maviseg.Segmenter(tmp_path)


def test_no_memory(tiny, photo, monkeypatch):
    monkeypatch.setattr(
        DinoCapturer, "tokens", mock.Mock(side_effect=torch.OutOfMemoryError("CUDA"))
    )
    with pytest.raises(MemoryError, match="lower the resolution"):
        maviseg.Segmenter(tiny("dino"))(photo, clicks={"a": [(1, 1)]})


def test_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"pip install .*\[capture\]"):
        maviseg.Segmenter("some/model")
