import pytest
import torch

import maviseg
from tests import reference
from tests.support import (
    GPU_CONTRACT,
    assert_contract,
    clustered,
    real_capture,
)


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


def test_one_graph_diffuses_many_fields(device):
    graph, fields = (
        maviseg.build_graph(clustered(70, 9).to(device), backend="torch"),
        torch.randn(2, 70, 35),
    )
    found = maviseg.diffuse(graph, fields.to(device), iterations=5, backend="triton")
    expected = reference.diffuse(
        graph.to_sparse_csr().to_dense().cpu().double(), fields, iterations=5
    )
    assert_contract(found, expected, error=1e-6)
    fields[1, 3, 34] = torch.nan
    with pytest.raises(ValueError, match="field contains NaN"):
        maviseg.diffuse(graph, fields.to(device), iterations=1, backend="triton")


@pytest.mark.slow
def test_the_gpus_own_tiles(device, monkeypatch):
    """The interpreter otherwise gets taller ones."""
    from maviseg_kernels import tiles

    monkeypatch.setattr(tiles, "TILES", tiles.ON_GPU)
    inputs = torch.randn(70, 3), torch.randn(70, 140), torch.randn(3, 140)
    options = {"neighbors": 3, "iterations": 3}
    assert_contract(
        refine(device, *inputs, **options), reference.refine(*inputs, **options), **GPU_CONTRACT
    )


def test_prototypes_too_alike_for_float16(device):
    scores, features = torch.randn(100, 9), clustered(100, 128)
    bank = reference.unit_rows(features[:1] + 0.03 * torch.randn(9, 128)).float()
    found = refine(device, scores, features, bank, iterations=0)
    assert_contract(found, reference.fuse_scores(scores, features, bank), **GPU_CONTRACT)
