"""Getting models, through a mock hub."""

import shutil
import warnings

import diffusers
import pytest
import torch
from safetensors.torch import load_file, save_file

import maviseg
from bench import inputs
from maviseg.evaluation.benchmarks import SHORT_NAMES
from tests.models.loading.test_loading import original_checkpoint
from tests.models.test_transformers import assert_near
from tests.support import data_path

SCHNELL, DEV = "black-forest-labs/FLUX.1-schnell", "black-forest-labs/FLUX.1-dev"
SD3, SD35 = (
    "stabilityai/stable-diffusion-3-medium-diffusers",
    "stabilityai/stable-diffusion-3.5-large",
)
SMALL = {"resolution": 64, "device": "cpu", "dtype": "float32"}
WORDS = ["dog", "cat"]


@pytest.mark.filterwarnings("ignore:the default layers")
@pytest.mark.parametrize(
    ("name", "unused"),
    [
        (SCHNELL, ["00003-of", "text_encoder/", "tokenizer/"]),
        (DEV, ["00003-of"]),
        (SD3, ["text_encoder_3", "tokenizer_3"]),
        (SD35, ["00002-of"]),
    ],
)
def test_real_layout_gives_the_stock_pipelines_capture_and_then_loads_offline(
    name, unused, hub, real_layout, photo, capsys, tmp_path
):
    folder = real_layout(name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = maviseg.Segmenter(name, **SMALL).capture(photo, WORDS)
    expected_warnings = ["the default layers"] * (name in (DEV, SD35))
    assert [str(each.message)[:18] for each in caught] == expected_warnings
    assert not [file for file in hub.downloads() for part in unused if part in file]
    assert not hub.asked_about_a_model()
    fetched = (
        path for path in tmp_path.glob("cache/*/snapshots/**/*.*") if "index" not in path.name
    )
    size = sum(path.stat().st_size for path in fetched)
    announced = capsys.readouterr().err.split("Downloading ")[1].split(f" MB of {name}")[0]
    assert float(announced) == pytest.approx(size / 1e6, abs=0.06)

    absent = {"text_encoder_3": None, "tokenizer_3": None} if name in (SD3, SD35) else {}
    stock = diffusers.DiffusionPipeline.from_pretrained(folder, dtype=torch.float32, **absent)
    expected = maviseg.Segmenter(stock, resolution=64).capture(photo, WORDS)
    assert_near(found.scores, expected.scores)
    assert all(found.source[key] == expected.source[key] for key in ("model", "weights"))
    assert found.source.get("text_length") == (512 if name == DEV else None)

    hub.go_offline()
    hub.requests.clear()
    assert torch.equal(maviseg.Segmenter(name, **SMALL).capture(photo, WORDS).scores, found.scores)
    assert not hub.requests


def test_what_loaded_once_loads_when_the_hub_is_down(hub, root, tiny):
    shutil.copytree(tiny("clip"), root / "some/clip", dirs_exist_ok=True)
    source = maviseg.Segmenter("some/clip").source
    hub.shutdown()
    hub.server_close()
    assert maviseg.Segmenter("some/clip").source == source


def test_a_single_file_transformer_from_the_hub(hub, root, tiny, photo):
    stock = diffusers.FluxTransformer2DModel.from_pretrained(tiny("flux") / "transformer")
    shutil.copytree(tiny("flux"), root / "some/flux", dirs_exist_ok=True)
    (root / "some/files").mkdir()
    save_file(original_checkpoint(stock), root / "some/files/one.safetensors")
    found = maviseg.Segmenter("some/flux", transformer="some/files/one.safetensors", **SMALL)
    expected = maviseg.Segmenter(tiny("flux"), **SMALL).capture(photo, WORDS).scores
    assert torch.equal(found.capture(photo, WORDS).scores, expected)
    assert "transformer/diffusion_pytorch_model.safetensors" not in hub.downloads()


def test_the_benchmarks_fetch_their_model_or_say_what_is_missing(hub, root, monkeypatch):
    model = data_path("dinov2-small")
    expected = inputs.Photographs(str(model)).features("coins.png", (56, 56))
    monkeypatch.delenv("MAVISEG_TEST_DATA")
    assert next(inputs.Photographs(None).notices()).startswith("NO REAL FEATURES")
    shutil.copytree(model, root / inputs.DINO, copy_function=shutil.copyfile)
    photographs = inputs.Photographs(None)
    assert len(list(photographs.notices())) == 1
    assert torch.equal(photographs.features("coins.png", (56, 56)), expected)
    shutil.rmtree(root / inputs.DINO)


def test_dev_pads_its_text_to_512_unless_told(real_layout):
    stock = diffusers.FluxPipeline.from_pretrained(real_layout(DEV), dtype=torch.float32)
    for options, length in ({}, 512), ({"text_length": 256}, 256):
        segmenter = maviseg.Segmenter(stock, layers=[0], **options)
        expected = stock._get_t5_prompt_embeds("a dog", max_sequence_length=length)
        assert_near(segmenter.model._text.embed("a dog", WORDS)[0], expected.detach())
    assert "text_length" not in segmenter.source  # as in the runs that were stored with 256


def test_pieces_of_the_real_tokenizer(real_layout, photo):
    stock = diffusers.FluxPipeline.from_pretrained(real_layout(SCHNELL), dtype=torch.float32)
    words = ["zebra", "giraffe", "tv", "a dog", "cat"]
    with pytest.warns(UserWarning, match=r"'zebra', 'giraffe', 'tv', 'a dog'.*▁"):
        maviseg.Segmenter(stock, resolution=32, layers=[0]).capture(photo, words)
    assert all(len(stock.tokenizer_2.tokenize(name)) == 1 for name in SHORT_NAMES.values())

    text = maviseg.Segmenter(real_layout(SCHNELL), pieces="mean", **SMALL).model._text
    pieces = len(stock.tokenizer_2.tokenize("giraffe"))
    expected = stock._get_t5_prompt_embeds("giraffe", max_sequence_length=256)[0, :pieces].mean(0)
    assert pieces > 2
    assert_near(text.embed(None, ["giraffe"])[1][0, 0], expected.detach())


@pytest.mark.parametrize(
    ("status", "headers", "message"),
    [
        (403, {"X-Error-Message": "Enable gated repositories"}, "Enable gated repos"),
        (401, {"X-Error-Message": "Invalid credentials in Authorization header"}, "Invalid cred"),
        (403, {"X-Error-Code": "GatedRepo", "X-Error-Message": "Ask us"}, "gated.*Ask us"),
        (401, {"X-Error-Code": "RepoNotFound"}, "Repository Not Found"),
    ],
)
def test_a_refusal_keeps_its_cause(status, headers, message, hub):
    hub.refusal = status, headers
    with pytest.raises(OSError, match=message):
        maviseg.Segmenter("some/model")


def test_a_model_that_was_never_downloaded_while_offline(hub):
    hub.go_offline()
    with pytest.raises(OSError, match="offline"):
        maviseg.Segmenter("some/model")


def test_pickled_weights_need_the_flag(hub, root, tiny, photo):
    folder = shutil.copytree(tiny("clip"), root / "some/pickled")
    torch.save(load_file(folder / "model.safetensors"), folder / "pytorch_model.bin")
    (folder / "model.safetensors").unlink()
    with pytest.raises(OSError, match="--allow-pickle"):
        maviseg.Segmenter("some/pickled")
    assert "pytorch_model.bin" not in hub.downloads()
    expected = maviseg.Segmenter(tiny("clip")).capture(photo, WORDS).scores
    for _ in range(2):
        found = maviseg.Segmenter("some/pickled", allow_pickle=True).capture(photo, WORDS).scores
        assert torch.equal(found, expected) and not hub.asked_about_a_model()
        hub.go_offline()
