"""A model is known by all the weights that run, whatever its name or dtype."""

import dataclasses
import hashlib
import warnings

import pytest
import torch
import transformers

import maviseg
from maviseg.capture import flux
from maviseg.common import sources
from maviseg.models import fingerprints
from maviseg.models.fingerprints import WeightTally, weights_fingerprint
from tests.models.test_segmenter import offload_layers, stock
from tests.support import data_path
from tests.tiny_models import altered, fine_tuned

LAYERS = {"flux": [1], "sd3": [1], "sdxl": [0]}


def fingerprint(weights):
    tally = WeightTally()
    for name, weight in weights.items():
        tally.add(name, weight)
    return tally.fingerprint()


@pytest.fixture
def weights():
    shapes = {"blocks.0.gain": (5,), "blocks.0.a": (9, 7), "blocks.1.a": (9, 7), "head": (3, 64)}
    return {name: torch.randn(shape) for name, shape in shapes.items()}


@pytest.mark.parametrize("scale", [1e-7, 1e-5, 0.02, 30])
def test_no_chain_of_casts_makes_another_model(scale, weights):
    for factor in scale * 1.003 ** torch.arange(14):  # across the steps of the sizes
        original = {name: factor * weight for name, weight in weights.items()}
        for cast in torch.Tensor.half, torch.Tensor.double, lambda w: w.half().bfloat16():
            copy = {name: cast(weight) for name, weight in original.items()}
            assert sources.same_weights(fingerprint(original), fingerprint(copy))


@pytest.mark.parametrize(
    "change",
    [
        lambda w: w["head"][2, 63].neg_(),
        lambda w: w["blocks.1.a"].mul_(1.05),
        lambda w: w["blocks.0.gain"].mul_(0.95),
        lambda w: w.update(head=w["head"].flip(0)),
        lambda w: w.update({"blocks.0.a": w["blocks.1.a"], "blocks.1.a": w["blocks.0.a"]}),
    ],
    ids=["one sign", "a matrix's scale", "a gain", "rows swapped", "blocks swapped"],
)
def test_changes(change, weights):
    before = fingerprint(weights)
    change(weights)
    assert not sources.same_weights(before, fingerprint(weights))


def test_the_fingerprint_in_stored_files_stays_as_it_is():
    ramp = torch.arange(2**22 + 99) * 7919 % 1013 / 512 - 1
    weights = {"x.3.a": ramp.view(-1, 1), "b": ramp[:21] / 64}
    renamed = {"c": weights["b"], "y.3.z": weights["x.3.a"]}
    assert fingerprint(weights) == fingerprint(renamed) == "2989cc533c937ccd-0ddd"


def test_a_trained_model_in_half_precision_and_after_a_light_touch():
    model = transformers.AutoModel.from_pretrained(data_path("dinov2-small"), dtype=torch.float32)
    before = weights_fingerprint(model)
    assert weights_fingerprint(model.bfloat16()) == before
    weight = model.float().encoder.layer[7].mlp.fc1.weight.data
    weight += 1e-3 * weight.std() * torch.randn(len(weight), 1) * torch.randn(weight.shape[1])
    assert not sources.same_weights(before, weights_fingerprint(model))


@pytest.mark.parametrize(
    ("kind", "running", "idle"),
    [
        (
            "flux",
            "transformer.transformer_blocks.1.ff transformer.x_embedder vae.encoder text_encoder_2",
            "transformer.transformer_blocks.2 transformer.single_transformer_blocks text_encoder",
        ),
        (
            "sd3",
            "transformer.transformer_blocks.1.attn vae.quant_conv text_encoder text_encoder_2",
            "transformer.transformer_blocks.2 transformer.proj_out vae.decoder",
        ),
        (
            "sdxl",
            "unet.down_blocks.2 unet.mid_block unet.up_blocks.0 vae.encoder text_encoder_2",
            "unet.up_blocks.1 unet.conv_out vae.decoder",
        ),
    ],
    ids=LAYERS,
)
def test_just_the_parts_that_run_count(kind, running, idle, tiny):
    def of(model, **options):
        return maviseg.Segmenter(model, layers=LAYERS[kind], **options).source["weights"]

    pipeline = stock(tiny, kind)
    parts = torch.nn.ModuleDict(
        {n: part for n, part in pipeline.components.items() if isinstance(part, torch.nn.Module)}
    )
    before = of(pipeline)
    assert sources.same_weights(before, of(tiny(kind), dtype="float16"))
    for name in f"{running} {idle}".split():
        weight = list(parts.get_submodule(name).parameters())[-1].data
        weight.neg_()
        assert (of(pipeline) == before) == (name in idle.split()), name
        weight.neg_()
    (pipeline if kind == "sdxl" else pipeline.transformer).fuse_qkv_projections()
    offload_layers(pipeline)
    assert of(pipeline) == before


def test_clips_fingerprint_covers_its_features_model(tiny, tmp_path):
    models = tiny("dino"), altered(tiny("dino"), tmp_path / "tuned", fine_tuned)
    found = (maviseg.Segmenter(tiny("clip"), features_model=each).source for each in models)
    assert list(sources.differences(*found)) == ["weights"]


def test_a_bank_from_other_weights_warns_and_does_not_merge(tiny, photo, tmp_path):
    def harvest(model):
        return maviseg.harvest([photo], maviseg.Segmenter(model), ["dog", "cat"])

    copy = altered(tiny("clip"), tmp_path / "copy", lambda _, weight: weight.half())
    tuned = altered(tiny("clip"), tmp_path / "tuned", fine_tuned)
    bank = harvest(tiny("clip"))
    with pytest.warns(UserWarning, match=r"other weights.*clip0.*tuned"):
        maviseg.Segmenter(tuned, bank=bank)
    with pytest.raises(ValueError, match="differ in weights"):
        bank.merge(harvest(tuned))

    released = dataclasses.replace(bank, source=sources.settings_of(bank.source))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        maviseg.Segmenter(copy, bank=bank)
        maviseg.Segmenter(tuned, bank=released)
        merged = released.merge(bank).merge(harvest(copy))
    assert merged.images == 3 and merged.source["weights"] == bank.source["weights"]


def test_a_joined_fingerprint_keeps_every_parts_signs_and_sizes():
    whole = fingerprints.joined("aa-0102", "bb-03")
    assert whole == hashlib.sha256(b"('aa', 'bb')").hexdigest()[:16] + "-010203"
    assert sources.same_weights(whole, fingerprints.joined("aa-0102", "bb-04"))
    assert not sources.same_weights(whole, fingerprints.joined("aa-0102", "bb-09"))


def trained_a_little(model, rate):
    """Adam's first step moves every weight by the learning rate."""
    for weight in model.parameters():
        weight.data += rate * torch.randn_like(weight).sign()
    return model


@pytest.mark.parametrize("released", [False, True])
def test_a_base_models_bank_warns_after_a_step_of_training(released, photo):
    model = transformers.AutoModel.from_pretrained(data_path("dinov2-small"), dtype=torch.float32)
    base = maviseg.Segmenter(model, resolution=56)
    bank = maviseg.harvest([base.capture(photo, clicks={"a": [(9, 9)], "b": [(70, 50)]})])
    if released:
        del bank.source["family"]
    tuned = maviseg.Segmenter(trained_a_little(model, 1e-4), resolution=56).source
    assert tuned["model"] != base.source["model"]
    with pytest.warns(UserWarning, match="other weights"):
        bank.require_source(tuned)
    unrelated = maviseg.Segmenter(transformers.AutoModel.from_config(model.config), resolution=56)
    with pytest.raises(ValueError, match="harvested with model"):
        bank.require_source(unrelated.source)


@pytest.mark.parametrize("kind", LAYERS)
def test_a_diffusion_model_keeps_its_family_and_another_has_its_own(kind, tiny):
    def source(model):
        return maviseg.Segmenter(model, layers=LAYERS[kind]).source

    base = source(pipeline := stock(tiny, kind))
    trained_a_little(pipeline.unet if kind == "sdxl" else pipeline.transformer, 0.01)
    assert source(pipeline)["model"] != base["model"]
    assert sources.same_family(base["family"], source(pipeline)["family"])
    assert not sources.same_family(base["family"], source(tiny(kind, 1))["family"])


def test_recording_reads_the_weights_again_only_when_they_change(tiny, monkeypatch):
    def recorded():
        read.clear()
        with flux.record(pipeline, ["dog", "cat"], layers=[1]) as captures:
            pipeline("a", height=32, width=32, num_inference_steps=1, output_type="latent")
        return captures[0].source["weights"], bool(read)

    pipeline, read, add = stock(tiny, "flux"), [], WeightTally.add
    monkeypatch.setattr(WeightTally, "add", lambda *a: read.append(1) or add(*a))
    seen = [recorded()[0]]
    assert recorded() == (seen[0], False)
    weight = pipeline.transformer.transformer_blocks[0].attn.to_q.weight
    for change in (
        lambda: weight.data.add_(0.1),  # as an adapter is merged
        lambda: weight.detach()[1, 0].neg_(),
        next(pipeline.text_encoder_2.encoder.block.parameters()).data.neg_,
    ):
        change()
        seen.append(recorded()[0])
    assert len(set(seen)) == 4
