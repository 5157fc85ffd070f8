"""The precision that a processor chooses, and the fused layers."""

import copy
import pickle
import re
from functools import partial

import pytest
import torch
import transformers

import maviseg
from maviseg.backends import layers
from maviseg.models import precision
from maviseg.models.layers import FloatLinear, fuse_linears
from maviseg.models.loading import placement
from tests.support import relative_error

FLOAT32 = placement.Placement(torch.device("cpu"), torch.float32, torch.float32, False)


@pytest.fixture
def processor(monkeypatch):
    """processor(True) is one with instructions for bfloat16."""
    monkeypatch.delenv("MAVISEG_CPU_DTYPE")
    monkeypatch.setattr(precision, "_tried", precision._tried.__wrapped__)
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


@pytest.fixture
def measured(processor, tiny, monkeypatch):
    """The tiny DINO counts as measured. measured(True) has integers win their race."""
    processor(False)
    signs = maviseg.Segmenter(tiny("dino")).source["weights"].partition("-")[0]
    monkeypatch.setitem(precision.MEASURED, signs, "a tiny DINO")
    return lambda wins: monkeypatch.setattr(precision, "_is_quicker", lambda *_: wins)


def precision_of(model, **options):
    return maviseg.Segmenter(model, **options).model.precision


def test_only_a_measured_model_that_we_load_gets_integers_by_default(measured, tiny):
    measured(True)
    assert precision_of(tiny("dino")) in ("int8", "int16")
    assert (
        precision_of(tiny("dino", seed=1))
        == precision_of(tiny("dino"), dtype="float32")
        == "float32"
    )
    assert precision_of(transformers.AutoModel.from_pretrained(tiny("dino"))) == "float32"
    assert with_features(tiny, dtype="float32").model.for_features.precision == "float32"


def test_a_lost_race_keeps_floats_and_is_not_run_again(measured, tiny):
    for wins in False, True:
        measured(wins)
        assert precision_of(tiny("dino")) == "float32"


def test_a_wrong_kernel_keeps_floats(measured, tiny, monkeypatch):
    measured(True)
    right = layers.IntegerLinear.forward
    monkeypatch.setattr(layers.IntegerLinear, "forward", lambda *given: 1.05 * right(*given))
    assert precision_of(tiny("dino")) == "float32"


def test_the_real_trial_passes_the_kernels_and_leaves_the_users_seed(processor, instruction_set):
    before = torch.get_rng_state()
    assert all(precision._is_right(FLOAT32.in_integers(each)) for each in placement.INTEGERS)
    precision.for_measured(FLOAT32)
    assert torch.equal(torch.get_rng_state(), before)


def test_integers_by_name_serve_a_dino_with_no_tower_and_are_refused_elsewhere(
    tiny, photo, tmp_path
):
    config = transformers.Dinov2WithRegistersConfig(
        hidden_size=16, num_hidden_layers=2, num_attention_heads=2
    )
    transformers.AutoModel.from_config(config).save_pretrained(tmp_path)
    found, exact = (
        maviseg.Segmenter(tmp_path, dtype=d, resolution=56).model.encode(photo)
        for d in ("int16", "float32")
    )
    assert 0 < relative_error(found.features, exact.features) < 1e-3
    with pytest.raises(ValueError, match=r"int8 is for SigLIP.*not for a flux"):
        maviseg.Segmenter(tiny("flux"), dtype="int8")
    with pytest.raises(ValueError, match="int8 is for a CPU"):
        maviseg.Segmenter(tiny("dino"), dtype="int8", device="meta")


def test_info_says_which(processor, cli, monkeypatch):
    processor(True)
    monkeypatch.setenv("MAVISEG_CPU_DTYPE", "int8")
    assert re.search("CPU: int8 for SigLIP 2.*bfloat16 for others", cli("info"), re.DOTALL)
    monkeypatch.setenv("MAVISEG_CPU_DTYPE", "int4")
    assert "not 'int4'" in cli("info", status=1)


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
    fuse_linears(model, FLOAT32)
    assert model[0] is linear and linear.weight.data_ptr() == address


@pytest.mark.usefixtures("_fusing_pays")
@pytest.mark.parametrize("activation", ["gelu", "gelu_pytorch_tanh", "quick_gelu", "relu"])
def test_fused_layers_compute_the_same_and_can_be_pickled(activation):
    sizes = {"hidden_size": 24, "num_attention_heads": 2, "num_hidden_layers": 2}
    config = transformers.Dinov2Config(hidden_act=activation, initializer_range=0.4, **sizes)
    model, pixels = transformers.Dinov2Model(config).eval(), torch.randn(2, 3, 28, 42)
    with torch.no_grad():
        expected = copy.deepcopy(model).double()(pixels.double()).last_hidden_state
        fuse_linears(model, FLOAT32)
        for fused in (model, pickle.loads(pickle.dumps(model))):
            assert relative_error(fused(pixels).last_hidden_state, expected) < 1e-5
    if torch.backends.mkldnn.is_available():
        assert sum(isinstance(each, FloatLinear) for each in model.modules()) == 12


@pytest.mark.usefixtures("_fusing_pays")
def test_a_weight_that_two_layers_share_serves_both():
    model = torch.nn.Sequential(torch.nn.Linear(200, 200), torch.nn.Linear(200, 200))
    model[1].weight, states = model[0].weight, torch.randn(3, 200)
    with torch.no_grad():
        expected = model(states)
        fuse_linears(model, FLOAT32)
        torch.testing.assert_close(model(states), expected)
