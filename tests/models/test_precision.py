"""Float16's range, quantised weights, and files larger than memory."""

import json
import os
import shutil
import struct

import diffusers
import pytest
import torch
from safetensors.torch import load_file, save_file

import maviseg
from maviseg.models.denoising import vae
from maviseg.models.flux.single_file import FluxFile
from maviseg.models.loading.checkpoints import StoredWeights
from tests.models.loading.test_hub import DEV
from tests.models.loading.test_loading import original_checkpoint, scores
from tests.models.test_segmenter import offload_layers, stock
from tests.support import relative_error
from tests.tiny_models import altered

FLOAT8 = torch.float8_e4m3fn


def overflowing(name, weight):
    """As in SDXL's VAE, the weights fit float16 and the activations don't."""
    large = name.endswith(("encoder.conv_in.weight", "0.downsamplers.0.conv.weight"))
    return 2000 * weight if large else weight


@pytest.mark.parametrize("kind", ["flux", "sd3", "sdxl"])
def test_a_vae_that_asks_for_float32_gets_it(kind, tiny, photo, tmp_path):
    folder = altered(tiny(kind), tmp_path / "model", overflowing, "vae")
    expected = scores(folder, photo, layers=[0])
    assert relative_error(scores(folder, photo, layers=[0], dtype="float16"), expected) < 0.02

    pipeline = stock(lambda _: folder, kind)
    pipeline.vae.half()
    for prepare in (lambda _: None, offload_layers):
        prepare(pipeline)
        assert relative_error(scores(pipeline, photo, layers=[0], dtype=None), expected) < 0.02
        assert {weight.dtype for weight in pipeline.vae.parameters()} == {torch.float16}


def test_an_overflow_is_named(tiny, photo, tmp_path):
    folder = altered(tiny("flux"), tmp_path / "model", overflowing, "vae")
    model, pixels = (
        diffusers.AutoencoderKL.from_pretrained(folder / "vae"),
        torch.rand(1, 3, 16, 16),
    )
    with torch.autocast("cpu", torch.float16):
        found = vae.encode(model, pixels)
    assert torch.equal(found, vae.encode(model, pixels))
    model.register_to_config(force_upcast=False)
    with pytest.raises(ValueError, match=r"VAE.*overflowed float16"):
        vae.encode(model.half(), pixels)

    for kind, part, call in ("sd3", "transformer", "concepts"), ("dino", "", "clicks"):
        folder = altered(tiny(kind), tmp_path / kind, lambda _, weight: 3000 * weight, part)
        segmenter = maviseg.Segmenter(folder, dtype="float16", layers=[1], resolution=32)
        with pytest.raises(ValueError, match=r"the model gave NaN.*float16.*--dtype"):
            segmenter(photo, **{call: {"a": [(1, 1)] if kind == "dino" else "a"}})


@pytest.mark.parametrize("part", ["transformer", "text_encoder_2"])
def test_a_quantised_repository_is_refused_before_the_download(part, hub, root, real_layout):
    path = shutil.copytree(real_layout(DEV), root / f"bnb/{part}") / part / "config.json"
    settings = {"quantization_config": {"quant_method": "bitsandbytes", "load_in_8bit": True}}
    path.write_text(json.dumps(json.loads(path.read_text()) | settings))
    with pytest.raises(OSError, match=rf"{part} is quantised \(bitsandbytes\).*--dtype float8"):
        maviseg.Segmenter(f"bnb/{part}", layers=[0])
    assert not [name for name in hub.downloads() if name.endswith(".safetensors")]


@pytest.mark.parametrize("dtype", [torch.int8, FLOAT8])
@pytest.mark.parametrize(
    ("kind", "part"),
    [("flux", "transformer"), ("flux", "text_encoder_2"), ("sd15", "unet"), ("dino", "")],
)
def test_quantised_weights_that_no_configuration_mentions(kind, part, dtype, tiny, tmp_path):
    (path,) = (shutil.copytree(tiny(kind), tmp_path / "model") / part).glob("*.safetensors")
    weights = {name: each.clone() for name, each in load_file(path).items()}
    name = next(n for n in sorted(weights) if n.endswith("weight") and weights[n].ndim == 2)
    weights[name] = (100 * weights[name]).to(dtype)
    if dtype == FLOAT8:
        weights[f"{name}_scale"] = torch.tensor(0.01)
    save_file(weights, path, {"format": "pt"})
    with pytest.raises(OSError, match=f"is quantised.*{name}"):
        maviseg.Segmenter(tmp_path / "model")


def one_matrix(tmp_path, **tensors):
    path = tmp_path / "flux.safetensors"
    save_file({f"double_blocks.0.img_attn.qkv.{k}": v for k, v in tensors.items()}, path)
    return FluxFile(path).read("transformer_blocks.0.attn.to_k.weight")


@pytest.mark.parametrize("dtype", [torch.int8, FLOAT8])
@pytest.mark.parametrize("name", ["weight_scale", "scale_weight"])
@pytest.mark.parametrize("scale", [torch.tensor(0.5), torch.arange(6.0)[:, None]])
def test_a_single_files_scales_are_applied(dtype, name, scale, tmp_path):
    weight = torch.arange(-12.0, 12).view(6, 4)
    tensors = {"weight": weight.to(dtype), name: scale, "input_scale": torch.tensor(9.0)}
    assert torch.equal(one_matrix(tmp_path, **tensors), (weight * scale)[2:4])


@pytest.mark.parametrize(
    ("dtype", "others"),
    [
        (torch.int8, {}),
        (torch.int8, {"weight_scale": (6,), "weight_zero_point": (6,)}),
        (torch.uint8, {"weight.absmax": (3,)}),
        (FLOAT8, {"weight_scale": (6, 2)}),
        (FLOAT8, {"weight_scale_inv": (1, 1)}),
    ],
)
def test_a_single_file_that_a_scale_for_each_row_does_not_restore(dtype, others, tmp_path):
    tensors = {name: torch.ones(shape) for name, shape in others.items()}
    with pytest.raises(OSError, match=r"flux\.safetensors is quantised"):
        one_matrix(tmp_path, weight=torch.ones(6, 4).to(dtype), **tensors)


def test_nvfp4_is_refused_before_the_rest_is_downloaded(cli, hub, root, tiny, photo, tmp_path):
    shutil.copytree(tiny("flux"), root / "some/flux", dirs_exist_ok=True)
    weights = original_checkpoint(stock(tiny, "flux").transformer)
    rows, columns = weights[name := "double_blocks.3.img_mlp.0.weight"].shape
    weights[name] = torch.ones(rows, columns // 2, dtype=torch.uint8)
    weights[f"{name}_scale"] = torch.ones(rows, columns // 16).to(FLOAT8)
    weights[f"{name}_scale_2"] = torch.ones(())
    save_file(weights, file := tmp_path / "nvfp4.safetensors")
    photo.save(tmp_path / "a.png")
    options = "--model", "some/flux", "--transformer", file, "--concepts", "a, b"
    options += "--out", tmp_path / "out"
    assert f"is quantised ({name} is U8" in cli("segment", tmp_path / "a.png", *options, status=1)
    assert not [name for name in hub.downloads() if name.endswith(".safetensors")]


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="needs sparse files")
def test_a_file_larger_than_memory(tmp_path):
    size = 8 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    header = {
        "small": {"dtype": "F32", "shape": [2], "data_offsets": [0, 8]},
        "large": {"dtype": "U8", "shape": [size], "data_offsets": [8, 8 + size]},
    }
    text, path = json.dumps(header).encode(), tmp_path / "sparse.safetensors"
    path.write_bytes(struct.pack("<Q", len(text)) + text + struct.pack("<2f", 3, 5))
    os.truncate(path, path.stat().st_size + size)
    try:
        assert StoredWeights([path]).read("small").tolist() == [3, 5]
    finally:
        path.unlink()
