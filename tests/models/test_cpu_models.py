"""The precision that a processor chooses, and the fused layers."""

import copy
import pickle
from functools import partial

import pytest
import torch
import transformers

import maviseg
from maviseg.models.loading import placement
from maviseg.models.loading.fusing import FusedLinear, fuse_linears
from tests.support import relative_error


@pytest.fixture
def processor(monkeypatch):
    """processor(True) is one with instructions for bfloat16."""
    monkeypatch.delenv("MAVISEG_CPU_DTYPE")
    return lambda native: monkeypatch.setattr(placement, "computes_bfloat16", lambda: native)


def with_features(tiny, **options):
    return maviseg.Segmenter(tiny("clip"), features_model=tiny("dino"), resolution=112, **options)


@pytest.mark.parametrize(
    ("native", "asked", "expected"),
    [(True, None, "bfloat16"), (False, None, "float32"), (True, "float32", "float32")],
)
def test_both_models_follow_the_processor_unless_told(native, asked, expected, processor, tiny):
    processor(native)
    model = with_features(tiny, dtype=asked, device="cpu").model
    assert model.precision == model.for_features.precision == expected
    assert model.for_features.network.dtype == getattr(torch, expected)


def test_info_says_which(processor, cli, monkeypatch):
    processor(True)
    assert "CPU: bfloat16" in cli("info")
    monkeypatch.setenv("MAVISEG_CPU_DTYPE", "int8")
    assert "must be float32 or bfloat16, not 'int8'" in cli("info", status=1)


@pytest.mark.filterwarnings("error::UserWarning")
def test_banks_and_captures_pass_between_the_two(processor, tiny, photo, tmp_path):
    words, sides = ["dog", "sofa"], []
    for native in (False, True):
        processor(native)
        segmenter = with_features(tiny)
        segmenter.capture(photo, words).save(path := tmp_path / f"{native}.safetensors")
        capture = maviseg.Capture.load(path)
        sides.append((segmenter, capture, maviseg.harvest([capture])))
    for (segmenter, capture, bank), (_, _, other) in (sides, sides[::-1]):
        for ready in (partial(segmenter.prepare(photo), words), capture.prepare(photo)):
            own, borrowed = (torch.tensor(ready(bank=b).scores) for b in (bank, other))
            assert 0 < relative_error(borrowed, own) < 0.05


def test_a_folder_begun_on_one_processor_is_done_on_the_other(processor, segment, photos):
    processor(False)
    segment(photos, "--concepts", "dog,sofa")
    processor(True)
    again = photos, "--concepts", "dog,sofa", "--skip-done"
    assert "1 were already done" in segment(*again)
    assert "Segmented 1 of 1" in segment(*again, "--dtype", "bfloat16")


@pytest.fixture
def _fusing_pays(monkeypatch):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX512")


def test_float32_layers_are_left_alone_without_avx512(monkeypatch):
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX2")
    model = torch.nn.Sequential(linear := torch.nn.Linear(200, 200))
    address = linear.weight.data_ptr()
    fuse_linears(model)
    assert model[0] is linear and linear.weight.data_ptr() == address


@pytest.mark.usefixtures("_fusing_pays")
@pytest.mark.parametrize("activation", ["gelu", "gelu_pytorch_tanh", "relu"])
def test_fused_layers_compute_the_same_and_can_be_pickled(activation):
    sizes = {"hidden_size": 24, "num_attention_heads": 2, "num_hidden_layers": 2}
    config = transformers.Dinov2Config(hidden_act=activation, initializer_range=0.4, **sizes)
    model, pixels = transformers.Dinov2Model(config).eval(), torch.randn(2, 3, 28, 42)
    with torch.no_grad():
        expected = copy.deepcopy(model).double()(pixels.double()).last_hidden_state
        fuse_linears(model)
        for fused in (model, pickle.loads(pickle.dumps(model))):
            assert relative_error(fused(pixels).last_hidden_state, expected) < 1e-5
    if torch.backends.mkldnn.is_available():
        assert sum(isinstance(each, FusedLinear) for each in model.modules()) == 12


@pytest.mark.usefixtures("_fusing_pays")
def test_a_weight_that_two_layers_share_serves_both():
    model = torch.nn.Sequential(torch.nn.Linear(200, 200), torch.nn.Linear(200, 200))
    model[1].weight, states = model[0].weight, torch.randn(3, 200)
    with torch.no_grad():
        expected = model(states)
        fuse_linears(model)
        torch.testing.assert_close(model(states), expected)
