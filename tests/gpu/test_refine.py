import pytest
import torch

import maviseg
from tests import reference
from tests.gpu import layouts
from tests.support import GPU_CONTRACT, assert_contract, clustered, real_capture


def refine(device, *arrays, **options):
    if arrays[0].ndim == 3:
        options["time_dim"] = 0
    return maviseg.refine(*(array.to(device) for array in arrays), backend="triton", **options)


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        pytest.param("bundled", slice(None, None, 16), id="some of bundled"),
        pytest.param("attention", slice(200), id="some of attention", marks=pytest.mark.compiled),
        pytest.param("flat", slice(2000, 2200), id="some of flat", marks=pytest.mark.compiled),
        *(
            pytest.param(
                name, slice(None), id=name, marks=[pytest.mark.compiled, pytest.mark.large]
            )
            for name in ("bundled", "attention", "flat")
        ),
    ],
)
def test_contract_on_real_captures(device, name, rows):
    scores, features = (each[rows] for each in real_capture(name))
    bank = reference.unit_rows(features)[scores.topk(8, dim=0).indices.T].mean(1).float()
    found = refine(device, scores, features, bank)
    assert_contract(found, reference.refine(scores, features, bank), **GPU_CONTRACT)


@pytest.mark.parametrize(
    ("tokens", "channels", "concepts", "neighbors"),
    [(1, 3, 2, 60), (2, 1, 1, 60), (67, 129, 33, 5), (300, 70, 3, 9)],
)
def test_odd_sizes(device, tokens, channels, concepts, neighbors):
    inputs = (
        torch.randn(tokens, concepts),
        clustered(tokens, channels),
        torch.randn(concepts, channels),
    )
    options = {"neighbors": neighbors, "iterations": 3}
    assert_contract(
        refine(device, *inputs, **options), reference.refine(*inputs, **options), **GPU_CONTRACT
    )


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(torch.float16, 3000), (torch.bfloat16, 1e25), (torch.float32, 1e-25), (torch.float64, 1e200)],
)
def test_timesteps_dtypes_strides_and_scales(device, dtype, scale):
    scores, features = torch.randn(3, 50, 4), clustered(50, 70) + 0.1 * torch.randn(3, 50, 70)
    features = (features.double() * scale).to(dtype).mT.contiguous().mT
    found = refine(device, scores, features, iterations=3)
    assert_contract(found, reference.refine(scores, features, iterations=3), **GPU_CONTRACT)


def test_batch_goes_through_each_kernel_together(device):
    scores, features, bank = torch.randn(3, 2, 40, 4), torch.randn(3, 2, 40, 50), torch.randn(4, 50)
    bank[1] = 0
    found = refine(device, scores, features, bank, time_dim=1, neighbors=5, iterations=4)
    for image in range(3):
        expected = reference.refine(scores[image], features[image], bank, neighbors=5, iterations=4)
        assert_contract(found[image], expected, **GPU_CONTRACT)


def test_prototypes_too_alike_for_float16(device):
    scores, features = torch.randn(100, 9), clustered(100, 128)
    bank = reference.unit_rows(features[:1] + 0.03 * torch.randn(9, 128)).float()
    found = refine(device, scores, features, bank, iterations=0)
    assert_contract(found, reference.fuse_scores(scores, features, bank), **GPU_CONTRACT)


@pytest.mark.compiled
def test_one_token_opposite_all_the_others(device):
    scores, features = torch.randn(64, 5), torch.randn(384).repeat(64, 1)
    features[-1] *= -1
    assert maviseg.knn(features.to(device), backend="triton")[1][-1].tolist() == list(range(60))
    assert_contract(
        refine(device, scores, features), reference.refine(scores, features), **GPU_CONTRACT
    )


def duplicated(features):
    features[..., 20:120, :] = features[..., 20:21, :]
    features[..., 130::7, :] = features[..., 3:4, :]
    return features


def with_zero_rows(features):
    features[..., ::9, :] = 0
    return features


CASES = {
    "wide": {"channels": 3072, "concepts": 150},
    "long": {"tokens": 1025, "channels": 100, "iterations": 30},
    "one of each": {"tokens": 1, "channels": 1},
    "three channels": {"tokens": 17, "channels": 3, "concepts": 33},
    "no bank": {"channels": 100, "concepts": 2, "bank": None},
    **{str(t): {"dtype": t, "bank": t} for t in (torch.float16, torch.bfloat16, torch.float64)},
    "timesteps in a batch": {"batch": 2, "steps": 3, "channels": 100, "dtype": torch.bfloat16},
    **{
        change.__name__: {"change": change, "dtype": torch.float16}
        for change in (layouts.every_other, layouts.unaligned, layouts.transposed)
    },
    **{change.__name__: {"change": change} for change in (duplicated, with_zero_rows)},
    **{f"{n} neighbours": {"tokens": 300, "neighbors": n} for n in (1, 256)},
    **{f"{n} iterations": {"iterations": n} for n in range(3)},
}


def check(
    device,
    *,
    batch=1,
    steps=1,
    tokens=203,
    channels=384,
    concepts=27,
    dtype=torch.float32,
    bank=torch.float32,
    change=torch.clone,
    **options,
):
    scores = torch.randn(batch, steps, tokens, concepts).to(dtype)
    images = torch.stack([clustered(tokens, channels) for _ in range(batch)])
    features = (images[:, None] + 0.05 * torch.randn(batch, steps, tokens, channels)).to(dtype)
    options.setdefault("iterations", 4)  # enough to use each kernel
    if bank:
        near = images[0, torch.arange(concepts) % tokens] + torch.randn(concepts, channels)
        bank = reference.unit_rows(near).to(bank)
        bank[2::5] = 0
    on_device = (
        scores.to(device),
        change(features.to(device)),
        None if bank is None else bank.to(device),
    )
    found = maviseg.refine(*on_device, time_dim=1, backend="triton", **options)
    images = zip(scores, on_device[1].cpu(), strict=True)
    expected = torch.stack([reference.refine(*image, bank, **options) for image in images])
    assert_contract(found, expected, **GPU_CONTRACT)


@pytest.mark.compiled
@pytest.mark.parametrize("case", CASES)
def test_sizes_dtypes_layouts_and_settings(device, case):
    check(device, **CASES[case])


@pytest.mark.compiled
@pytest.mark.large
def test_a_batch_in_two_bands(device):
    check(device, batch=2, tokens=4100, channels=100, concepts=2)


@pytest.mark.compiled
def test_a_masked_column(device):
    scores, features = torch.randn(203, 27), clustered(203, 384)
    scores[:, 0] = -torch.inf
    found = refine(device, scores, features)
    assert found.argmax(1).min() > 0
    assert_contract(found[:, 1:], reference.refine(scores[:, 1:], features), **GPU_CONTRACT)


@pytest.mark.compiled
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("name", ["scores", "features", "bank"])
def test_non_finite_input_is_refused(device, name, value):
    shapes = {"scores": (70, 27), "features": (70, 384), "bank": (27, 384)}
    inputs = {key: torch.randn(shape, device=device) for key, shape in shapes.items()}
    inputs[name][-1, -1] = value
    with pytest.raises(ValueError, match=f"^{name} contains NaN"):
        maviseg.refine(**inputs, iterations=3, backend="triton")


def test_a_graph_and_out_change_no_bit(device):
    scores, features = torch.randn(40, 3, device=device), clustered(40, 16).to(device)
    options = {"backend": "triton", "iterations": 3}
    expected = maviseg.refine(scores, features, **options)
    for given in (features, maviseg.build_graph(features, backend="triton")):
        out = torch.empty_like(expected)
        assert torch.equal(maviseg.refine(scores, given, out=out, **options), expected)
