import pytest
import torch

import maviseg
from maviseg.backends import choice, self_check
from tests import reference
from tests.support import (
    GPU_CONTRACT,
    assert_contract,
    assert_exact_neighbors,
    clustered,
    real_capture,
)

# The interpreter computes both sides of a `where` in NumPy, which warns about the unused one.
pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning")


def refine(device, *arrays, **options):
    if arrays[0].ndim == 3:
        options["time_dim"] = 0
    return maviseg.refine(*(array.to(device) for array in arrays), backend="triton", **options)


@pytest.mark.parametrize(("name", "first"), [("attention", 0), ("flat", 2000)])
def test_contract_on_real_captures(device, name, first):
    rows = slice(None) if device.type == "cuda" else slice(first, first + 200)
    scores, features = (each[rows] for each in real_capture(name))
    bank = reference.unit_rows(features)[scores.topk(8, dim=0).indices.T].mean(1).float()
    found = refine(device, scores, features, bank)
    assert_contract(found, reference.refine(scores, features, bank), **GPU_CONTRACT)


@pytest.mark.parametrize(
    ("tokens", "channels", "concepts", "neighbors"),
    [(1, 3, 2, 60), (2, 1, 1, 60), (67, 129, 33, 5), (131, 70, 3, 65), (259, 40, 2, 256)],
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


def test_column_splits_change_no_bit(device):
    from maviseg_kernels import narrowing, search

    features = clustered(300, 90)
    rows = narrowing.narrow(features[None].to(device))
    first, *others = (search.find_neighbors(rows, 60, splits) for splits in (1, 2, 3, 5))
    assert_exact_neighbors(features, *first, tolerance=2e-4)
    assert all(torch.equal(first[0], d) and torch.equal(first[1], i) for d, i in others)


def test_duplicates_zero_rows_and_opposites(device):
    features = torch.randn(3, 50)[torch.arange(150) % 3]
    features[7], features[9] = 0, -features[0]
    found = maviseg.knn(features.to(device), 149, backend="triton")
    assert_exact_neighbors(features, *found, tolerance=5e-4)
    assert torch.equal(found[1][[0, 1, 7], :48].cpu(), reference.knn(features, 48)[1][[0, 1, 7]])
    assert (found[0][0, :48] == 0).all() and (found[0][7] == 1).all()


def test_nan_is_refused_or_stays_in_range(device):
    features = torch.randn(70, 20, device=device)
    features[3, 4], features[9, 0] = torch.nan, torch.inf
    with pytest.raises(ValueError, match="features contains NaN"):
        maviseg.knn(features, backend="triton")
    distances, indices = maviseg.knn(features, backend="triton", check_finite=False)
    assert distances.isfinite().all() and indices.min() >= 0 and indices.max() < 70


def test_more_neighbors_than_the_kernel_keeps(device):
    features = clustered(300, 16)
    with pytest.warns(RuntimeWarning, match="at most 256"):
        found = maviseg.knn(features.to(device), 257, backend="triton")
    assert_exact_neighbors(features, *found)


def test_self_check_passes(device):
    self_check.check_against_torch(choice.load("triton"), device)


@pytest.mark.parametrize("fault", ["wrong", "no compiler"])
def test_auto_warns_once_and_falls_back(device, fault, monkeypatch, fresh_backends):
    from maviseg_kernels import diffusion

    def broken(row_offsets, columns, values, field, steps):
        if fault == "no compiler":
            raise RuntimeError("ptxas is missing")
        return field

    check = self_check.check_against_torch
    monkeypatch.setattr(diffusion, "iterate", broken)
    monkeypatch.setattr(
        self_check, "check_against_torch", lambda backend, _: check(backend, device)
    )
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    with pytest.warns(RuntimeWarning, match="diffused scores differ|ptxas is missing") as caught:
        chosen = [choice.choose("auto", torch.device("cuda", 0)) for _ in range(2)]
    assert chosen == [choice.load("torch")] * 2
    assert sum("slower torch backend" in str(warning.message) for warning in caught) == 1


def test_cpu_tensors_need_the_interpreter(device, monkeypatch):
    monkeypatch.setattr("maviseg_kernels.INTERPRETED", False)
    with pytest.raises(ValueError, match="TRITON_INTERPRET"):
        maviseg.knn(torch.randn(9, 3), backend="triton")
