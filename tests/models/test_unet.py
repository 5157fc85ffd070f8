"""The U-Net capture, against a whole stock pass whose attention is computed explicitly."""

import json
import shutil

import diffusers
import numpy as np
import pytest
import torch
from torch.nn import functional

import maviseg
from tests.models.test_transformers import assert_near, hook_count


def with_scheduler(tiny, parent, name, **config):
    folder = shutil.copytree(tiny("sd15"), parent / name)
    index = json.loads((folder / "model_index.json").read_text())
    index["scheduler"][1] = config["_class_name"] = f"{name}Scheduler"
    (folder / "model_index.json").write_text(json.dumps(index))
    (folder / "scheduler/scheduler_config.json").write_text(json.dumps(config))
    return folder


@torch.no_grad()
def explicit_pass(pipeline, image, timestep):
    """Each decoder block's cross-attention probabilities, and each one's output."""
    probabilities, outputs, unet = {0: [], 1: [], 2: []}, {}, pipeline.unet
    unet.set_default_attn_processor()
    for number, block in enumerate(unet.up_blocks):
        for transformer in getattr(block, "attentions", []):
            transformer.register_forward_hook(
                lambda *call, n=number: outputs.update({n: call[2][0]})
            )
            for inner in transformer.transformer_blocks:

                def keep(*inputs, n=number, compute=inner.attn2.get_attention_scores):
                    probabilities[n].append(compute(*inputs))
                    return probabilities[n][-1]

                inner.attn2.get_attention_scores = keep

    pixels = torch.tensor(np.array(image)).permute(2, 0, 1)[None] / 127.5 - 1
    clean = (pipeline.vae.encode(pixels).latent_dist.mean - 0.06) * 1.5
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(4))
    latents = pipeline.scheduler.add_noise(clean, noise, torch.tensor([timestep]))
    text = pipeline.encode_prompt(
        "dog red hen", device="cpu", num_images_per_prompt=1, do_classifier_free_guidance=False
    )
    sizes = torch.tensor([[48.0, 64, 0, 0, 48, 64]])
    conditions = {"text_embeds": text[2], "time_ids": sizes} if len(text) == 4 else None
    unet(latents, timestep, text[0], added_cond_kwargs=conditions)
    return probabilities, outputs


@pytest.mark.parametrize(("kind", "layers"), [("sd15", [1, 2]), ("sdxl", [0, 1])])
def test_against_explicit_attention(kind, layers, tiny, photo):
    image = photo.resize((64, 48))
    found = maviseg.Segmenter(tiny(kind), resolution=(64, 48)).capture(image, ["dog", "red hen"])
    assert found.source["layers"] == layers
    for step, timestep in enumerate((50, 150, 250)):
        pipeline = diffusers.DiffusionPipeline.from_pretrained(tiny(kind))
        probabilities, outputs = explicit_pass(pipeline, image, timestep)
        maps = []
        for layer in layers:
            shares = torch.cat(probabilities[layer]).mean(0)
            planes = torch.stack([shares[:, 1:4].mean(1), shares[:, 4:10].mean(1)])
            planes = planes.view(1, 2, *outputs[layer].shape[2:])
            maps.append(functional.interpolate(planes, found.grid, mode="bilinear")[0])
        assert_near(found.scores[step], torch.stack(maps).mean(0).flatten(1).T)
        assert_near(found.features[step], outputs[layers[-1]][0].flatten(1).T)


@pytest.mark.parametrize(
    ("name", "share"),
    [("LCM", 0.6723), ("TCD", 0.6723), ("DDPM", 0.5214), ("DPMSolverSDE", 0.6723)],
)
def test_the_noise_is_the_schedulers_own(name, share, tiny, tmp_path):
    models = [folder := with_scheduler(tiny, tmp_path, name)]
    if name == "DPMSolverSDE":  # whose class needs torchsde
        shutil.copytree(tiny("sd15") / "scheduler", folder / "scheduler", dirs_exist_ok=True)
    else:
        scheduler = getattr(diffusers, f"{name}Scheduler")()
        models.append(diffusers.DiffusionPipeline.from_pretrained(folder, scheduler=scheduler))
    for model in models:
        signal = maviseg.Segmenter(model).model._mix(torch.ones(()), torch.zeros(()), 0.25)
        assert float(signal) ** 2 == pytest.approx(share, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("EDMEuler", {}),
        ("EDMDPMSolverMultistep", {}),
        ("FlowMatchEulerDiscrete", {}),
        ("EulerDiscrete", {"timestep_type": "continuous", "prediction_type": "v_prediction"}),
        ("UniPCMultistep", {"use_flow_sigmas": True}),
    ],
)
def test_other_noise_is_refused_before_the_download(name, config, tiny, hub, root):
    with_scheduler(tiny, root / "some", name, **config)
    with pytest.raises(ValueError, match=f"{name}Scheduler doesn't add noise by discrete"):
        maviseg.Segmenter(f"some/{name}")
    assert not [file for file in hub.downloads() if file.endswith(".safetensors")]


def test_a_loaded_pipeline_stops_after_the_last_block_read(tiny, photo):
    pipeline = diffusers.DiffusionPipeline.from_pretrained(tiny("sdxl"))
    pipeline.unet.up_blocks[0].upsamplers[0].forward = lambda *_: pytest.fail("it ran on")
    result = maviseg.Segmenter(pipeline, resolution=64, layers=[0])(photo, "dog, cat")
    assert result.scores.shape == (4, 4, 2) and hook_count(pipeline.unet) == 0
    with pytest.raises(ValueError, match=r"with cross-attention, \[0, 1\]"):
        maviseg.Segmenter(pipeline, layers=[2])
