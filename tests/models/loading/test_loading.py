import json
import pickle
import shutil
from pathlib import Path
from unittest import mock

import diffusers
import gguf
import pytest
import torch
from diffusers.loaders.single_file_utils import convert_flux_transformer_checkpoint_to_diffusers
from safetensors.torch import load_file, save_file

import maviseg
from maviseg.models.dino import Dino
from maviseg.models.flux import single_file
from maviseg.models.flux.model import Flux
from maviseg.models.flux.parts import fill_flux, flux_skeleton
from maviseg.models.loading import placement
from maviseg.models.loading.checkpoints import StoredWeights
from tests.models.test_transformers import GOLDEN, Case, assert_near
from tests.support import relative_error

WORDS = ["dog", "cat"]
pytestmark = pytest.mark.filterwarnings("ignore:the default layers", "ignore:T5's first piece")


def scores(model, photo, **options):
    return (
        maviseg.Segmenter(model, **{"resolution": 32, "dtype": "float32", **options})
        .capture(photo, WORDS)
        .scores
    )


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("config.json", {"model_type": "bert"}, "kind bert"),
        ("model_index.json", {"_class_name": "FluxFillPipeline"}, "Use one of SigLIP, .*FLUX.1"),
        ("notes.json", {}, "no model_index.json"),
    ],
)
def test_wrong_kind_of_model(name, content, message, tmp_path):
    (tmp_path / name).write_text(json.dumps(content))
    with pytest.raises(OSError, match=message):
        maviseg.Segmenter(tmp_path)


def test_a_pickle_that_holds_more_than_weights_is_refused_even_with_the_flag(tiny, tmp_path):
    shutil.copy(tiny("dino") / "config.json", tmp_path)
    torch.save({"a": Path("not a tensor")}, tmp_path / "pytorch_model.bin")
    with pytest.raises(OSError, match="cannot load"):
        maviseg.Segmenter(tmp_path, allow_pickle=True)


@pytest.mark.parametrize(
    ("kind", "part"),
    [
        ("flux", "text_encoder_2"),
        ("flux", "transformer"),
        ("sd3", "text_encoder"),
        ("sd3", "text_encoder_2"),
        ("sdxl", "text_encoder_2"),
        ("clip", ""),
    ],
)
def test_missing_weights_are_an_error(kind, part, tiny, tmp_path):
    (path,) = (shutil.copytree(tiny(kind), tmp_path / "model") / part).glob("*.safetensors")
    weights = {name: each.clone() for name, each in load_file(path).items()}
    del weights[
        lost := next(name for name in sorted(weights) if ".1." in name and "single" not in name)
    ]
    save_file(weights, path, {"format": "pt"})
    with pytest.raises(OSError, match=f"incomplete: it lacks .*{lost.split('.1.')[-1]}"):
        maviseg.Segmenter(tmp_path / "model")


@pytest.mark.parametrize("kind", ["flux", "sd3", "sdxl", "clip"])
def test_folder_with_only_the_fp16_variant(kind, tiny, photo, tmp_path):
    for path in list(shutil.copytree(tiny(kind), tmp_path / "model").rglob("*.safetensors")):
        path.rename(path.with_suffix(".fp16.safetensors"))
    assert torch.equal(scores(tmp_path / "model", photo), scores(tiny(kind), photo))


def original_checkpoint(transformer):
    """Black Forest Labs' layout of the same weights, checked by diffusers' own converter."""
    state, original = transformer.state_dict(), {}
    blocks = {
        f"double_blocks.{number}.{theirs}": [f"transformer_blocks.{number}.{part}" for part in ours]
        for number in range(transformer.config.num_layers)
        for theirs, ours in single_file._IN_A_BLOCK.items()
    }
    for theirs, ours in (single_file._OUTSIDE_BLOCKS | blocks).items():
        for kind in ("weight", "bias"):
            if f"{ours[0]}.{kind}" in state:
                name = f"{theirs}.{'scale' if theirs.endswith('_norm') else kind}"
                original[name] = torch.cat([state[f"{part}.{kind}"] for part in ours])

    class WithOtherLayers(dict):
        def pop(self, name):
            return super().pop(name, torch.empty(21504))

    given = WithOtherLayers(original | {"single_blocks.0.linear1.bias": torch.empty(21504)})
    converted = convert_flux_transformer_checkpoint_to_diffusers(given)
    assert all(
        torch.equal(converted[n], state[n]) for n in state if n.startswith(("transformer", "time"))
    )
    return original


@pytest.mark.parametrize("form", ["safetensors", "prefixed", "gguf"])
def test_single_file_transformer(form, tiny, photo, tmp_path):
    other = tiny("flux", 1) / "transformer"
    weights = original_checkpoint(diffusers.FluxTransformer2DModel.from_pretrained(other))
    folder = shutil.copytree(tiny("flux"), tmp_path / "model")
    shutil.copytree(other, folder / "transformer", dirs_exist_ok=True)
    expected = scores(folder, photo)
    next(folder.glob("transformer/*.safetensors")).unlink()

    path = tmp_path / f"flux.{'gguf' if form == 'gguf' else 'safetensors'}"
    if form == "gguf":
        writer, eight_bits = gguf.GGUFWriter(path, "flux"), gguf.GGMLQuantizationType.Q8_0
        for name, array in ((name, each.numpy()) for name, each in weights.items()):
            quantised = array.ndim == 2 and array.shape[1] % 32 == 0
            array = gguf.quantize(array, eight_bits) if quantised else array
            writer.add_tensor(name, array, raw_dtype=eight_bits if quantised else None)
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_tensors_to_file()
        writer.close()
    else:
        prefix = "model.diffusion_model." * (form == "prefixed")
        save_file({prefix + name: each for name, each in weights.items()}, path)
    error = relative_error(scores(folder, photo, transformer=path), expected)
    assert 0 < error < 0.02 if form == "gguf" else error == 0


@pytest.mark.parametrize("offload", [False, True])
def test_golden_outputs_without_the_modulation_weights(offload):
    case, folder = Case("flux"), GOLDEN / "flux/transformer"
    whole, before = case.transformer, case.run()
    case.transformer = flux_skeleton(dict(whole.config), case.inputs["layers"].tolist())
    place = placement.Placement(torch.device("cpu"), torch.float32, torch.float32, offload)
    weights = StoredWeights(folder.glob("*.safetensors"))
    fill_flux(case.transformer, weights, place, [0.75, 0.5, 0.25])
    assert not [name for name, _ in case.transformer.named_parameters() if "linear.weight" in name]
    case.check()
    torch.testing.assert_close(case.run(), before, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", ["flux", "sd3"])
def test_float8_storage(kind, tiny, photo):
    segmenter = maviseg.Segmenter(tiny(kind), resolution=32, dtype="float8", offload=True)
    linear = segmenter.model.network.transformer_blocks[0].attn.to_q
    resting = linear.weight
    assert (
        1e-4
        < relative_error(segmenter.capture(photo, WORDS).scores, scores(tiny(kind), photo))
        < 0.1
    )
    assert linear.weight is resting and resting.dtype == torch.float8_e4m3fn
    assert segmenter.source == maviseg.Segmenter(tiny(kind), resolution=32).source


@pytest.mark.parametrize(
    ("capability", "dtype"), [((7, 5), torch.float16), ((8, 6), torch.bfloat16)]
)
def test_float16_where_the_gpu_has_no_bfloat16(capability, dtype, monkeypatch):
    monkeypatch.setattr(placement, "_choose_device", torch.device)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    assert placement.choose_placement("cuda:0", "float8", False, Flux.usual_dtype).dtype == dtype


@pytest.mark.parametrize(
    ("kind", "mark"),
    [
        ("flux", "f8241b50440b8701"),
        ("sd3", "e80b6ce578e2fd56"),
        ("clip", "a292577d07a92741"),
        ("dino", "239aefac29efc475"),
    ],
)
def test_fingerprints_are_those_in_released_banks(kind, mark, tiny, tmp_path):
    for path in shutil.copytree(tiny(kind), tmp_path / "model").rglob("*.safetensors"):
        fixed = {
            n: torch.arange(t.numel()).add(len(n)).sin().view_as(t)
            for n, t in load_file(path).items()
        }
        save_file(fixed, path, {"format": "pt"})
    assert maviseg.Segmenter(tmp_path / "model").source["model"] == mark


@pytest.mark.parametrize("kind", ["flux", "sd3", "sdxl", "clip", "dino"])
def test_a_segmenter_can_be_pickled_after_a_call(kind, tiny, photo):
    options = {"offload": True} if kind == "flux" else {}
    segmenter = maviseg.Segmenter(tiny(kind), resolution=32, **options)
    call = {"clicks": {"a": [(1, 1)], "b": [(80, 60)]}} if kind == "dino" else {"concepts": WORDS}
    expected = segmenter.capture(photo, **call).scores
    assert_near(pickle.loads(pickle.dumps(segmenter)).capture(photo, **call).scores, expected)


def test_no_memory(tiny, photo, monkeypatch):
    monkeypatch.setattr(Dino, "tokens", mock.Mock(side_effect=torch.OutOfMemoryError("CUDA")))
    with pytest.raises(MemoryError, match="lower the resolution"):
        maviseg.Segmenter(tiny("dino"))(photo, clicks={"a": [(1, 1)]})


def test_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"pip install .*\[capture\]"):
        maviseg.Segmenter("some/model")
