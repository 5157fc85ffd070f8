"""concept_attention and text_attention, against the outputs of the methods' own code."""

import contextlib
from pathlib import Path

import accelerate
import diffusers
import pytest
import torch
from safetensors.torch import load_file

import maviseg

GOLDEN = Path(__file__).parent / "golden"
CLASSES = {"flux": diffusers.FluxTransformer2DModel, "sd3": diffusers.SD3Transformer2DModel}


class Case:
    def __init__(self, kind):
        self.kind = kind
        self.transformer = CLASSES[kind].from_pretrained(GOLDEN / kind / "transformer")
        self.inputs, self.expected = (
            load_file(GOLDEN / kind / f"{name}.safetensors") for name in ("inputs", "expected")
        )
        self.expected.setdefault("X", self.expected["image_attn_out"][0])

    def run(self, **options):
        i = self.inputs
        options = {"layers": i["layers"].tolist(), **options}
        common = self.transformer, i["latents"], i["prompt_embeds"]
        if self.kind == "flux":
            options = {"sigma": 0.5, "grid": (6, 6), **options}
            return maviseg.capture.flux.concept_attention(*common, i["concept_embeds"], **options)
        sigma = maviseg.models.sd3.noise_level(int(i["noise_level"]))
        return maviseg.capture.sd3.text_attention(
            *common, i["pooled_prompt"], i["token_spans"], sigma=sigma, **options
        )

    def check(self):
        for found, name in zip(self.run(), "SX", strict=True):
            assert_near(found, self.expected[name])


def assert_near(found, expected):
    assert found.dtype == torch.float32 and not found.requires_grad
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4 * float(expected.abs().max()))


def hook_count(model):
    return sum(len(m._forward_hooks) + len(m._forward_pre_hooks) for m in model.modules())


@pytest.fixture(params=CLASSES)
def case(request):
    return Case(request.param)


def test_golden(case):
    case.check()


@pytest.mark.parametrize(("readout", "name"), [("softmax", "S_softmax"), ("linear", "S_linnorm")])
def test_other_flux_readouts(readout, name):
    case = Case("flux")
    assert_near(case.run(readout=readout)[0], case.expected[name])


@pytest.mark.parametrize("layer", range(4))
def test_each_flux_layer(layer):
    case = Case("flux")
    assert_near(case.run(layers=[layer])[0], case.expected["scores_per_layer"][layer])


def test_fused_projections(case):
    case.transformer.fuse_qkv_projections()
    case.check()


def test_compiled_model(case):
    case.transformer = torch.compile(case.transformer, backend="eager")
    case.check()


def test_sequential_offload(case):
    accelerate.cpu_offload(case.transformer, torch.device("cpu"))
    assert all(parameter.is_meta for parameter in case.transformer.parameters())
    case.check()


@pytest.mark.parametrize("blocks", [1, 2])
def test_group_offload(case, blocks, tmp_path):
    """To disk, which leaves garbage in any weight that is used while it is offloaded."""
    case.transformer.enable_group_offload(
        torch.device("cpu"),
        offload_type="block_level",
        num_blocks_per_group=blocks,
        offload_to_disk_path=str(tmp_path),
    )
    case.check()
    case.check()


def test_weights_stored_in_eight_bits(case):
    case.transformer.enable_layerwise_casting(torch.float8_e4m3fn, torch.float32)
    rounded = Case(case.kind)
    rounded.transformer.load_state_dict(case.transformer.state_dict())
    case.expected = dict(zip("SX", rounded.run(), strict=True))
    case.check()


class Int8Linear(torch.nn.Module):
    """As in quantisation libraries, there is no floating-point `weight` to read."""

    def __init__(self, linear):
        super().__init__()
        self.bias, self.step = linear.bias, float(linear.weight.detach().abs().max()) / 127
        self.register_buffer("codes", (linear.weight / self.step).round().to(torch.int8))

    def forward(self, x):
        return torch.nn.functional.linear(x, self.codes * self.step, self.bias)


def test_quantised_layers(case):
    rounded = Case(case.kind)
    for name, module in rounded.transformer.named_modules():
        if isinstance(module, torch.nn.Linear):
            case.transformer.set_submodule(name, quantised := Int8Linear(module))
            module.weight.data = quantised.codes * quantised.step
    case.expected = dict(zip("SX", rounded.run(), strict=True))
    case.check()


def test_step_cache_is_suspended_and_restored():
    case = Case("flux")
    case.transformer.enable_cache(diffusers.FirstBlockCacheConfig(threshold=10))
    case.check()
    case.check()
    assert case.transformer.is_cache_enabled


def test_stops_after_the_last_block_read_and_offers_its_output(case):
    outputs, blocks = [], case.transformer.transformer_blocks
    for module in [
        *blocks,
        *getattr(case.transformer, "single_transformer_blocks", []),
        case.transformer.proj_out,
    ]:
        module.register_forward_hook(lambda _, __, output: outputs.append(output))
    _, features = case.run(layers=[1], features="block")
    assert len(outputs) == 2 and torch.equal(features, outputs[1][1][0])


@pytest.mark.parametrize("fails", [False, True])
def test_hooks_come_off(case, fails):
    if fails:
        case.transformer.transformer_blocks[1].ff.forward = lambda *_: 1 / 0
    with pytest.raises(ZeroDivisionError) if fails else contextlib.nullcontext():
        case.run()
    assert hook_count(case.transformer) == 0


@pytest.mark.parametrize(("name", "value"), [("layers", [4]), ("layers", []), ("features", "keys")])
def test_bad_arguments(case, name, value):
    with pytest.raises(ValueError, match=name):
        case.run(**{name: value})


def test_packing_is_the_models_own():
    inputs = Case("flux").inputs
    assert torch.equal(
        maviseg.models.flux.forward_pass.pack(inputs["latents_unpacked"]), inputs["latents"]
    )
