"""Tries to make the fused search drop, repeat or misorder a neighbour."""

import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import maviseg
from tests import reference
from tests.support import assert_exact_neighbors, clustered, few_directions


def knn(device, features, neighbors):
    return [part.cpu() for part in maviseg.knn(features.to(device), neighbors, backend="triton")]


def assert_float64s_neighbors(features, distances, indices):
    assert_exact_neighbors(features, distances, indices, tolerance=4e-4)
    expected = reference.knn(features, indices.shape[1])[1]
    assert torch.equal(indices.sort().values, expected.sort().values)


def tokens_by_position(tokens):
    from maviseg_kernels import knn_order, tiles

    side = tiles.TILES.distances["SIDE"]
    position = torch.arange(-(-tokens // side) * side)
    groups, member = len(position) // 16, position % 16
    order = member * groups + (position // 16 + member * knn_order.STAGGER.value) % groups
    return order[order < tokens]


def crowded(tokens, run):
    """Each run of positions is a cluster, so a row's neighbours share one group or one tile."""
    features = torch.empty(tokens, 100)
    centres = torch.randn(tokens // run + 1, 100)[torch.arange(tokens) // run]
    features[tokens_by_position(tokens)] = centres + 0.5 * torch.randn(tokens, 100)
    return features


def duplicates(tokens):
    """Copies of points on an arc. Their distances all differ by more than float16's rounding."""
    angles = 0.03 * torch.tensor([0, 1, 5, 12, 25, 27, 35, 41, 44])
    arc = torch.stack([angles.cos(), angles.sin()], 1) @ torch.linalg.qr(torch.randn(100, 2)).Q.T
    return arc[torch.randint(9, (tokens,))]


FAMILIES = {
    "one group": lambda tokens: crowded(tokens, 16),
    "one tile": lambda tokens: crowded(tokens, 128),
    "duplicates": duplicates,
    "gaussian": lambda tokens: torch.randn(tokens, 100),
}


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=3, phases=[Phase.generate])
@given(tokens=st.integers(130, 256), neighbors=st.integers(5, 120), seed=st.integers(0, 99))
def test_selection(device, family, tokens, neighbors, seed):
    torch.manual_seed(seed)
    features = FAMILIES[family](tokens)
    assert_float64s_neighbors(features, *knn(device, features, neighbors))


@pytest.mark.parametrize(("tokens", "neighbors"), [(250, 121), (259, 256)])
@pytest.mark.compiled
def test_wide_lists(device, tokens, neighbors):
    features = torch.randn(tokens, 60)
    assert_float64s_neighbors(features, *knn(device, features, neighbors))


@pytest.mark.parametrize("family", ["one group", "duplicates"])
def test_several_bands(device, family, monkeypatch):
    monkeypatch.setattr("maviseg_kernels.tiles.BAND", 512 if family == "duplicates" else 256)
    features = FAMILIES[family](700)
    assert_float64s_neighbors(features, *knn(device, features, 12))


def test_near_ties_for_the_last_place_are_settled_from_the_input(device):
    own, first, second = torch.linalg.qr(torch.randn(256, 120).double()).Q.T.chunk(3)
    cosine = 0.3 + 1e-9
    partners = 0.3 * own + 0.91**0.5 * first, cosine * own + (1 - cosine**2) ** 0.5 * second
    assert knn(device, torch.cat([own, *partners]), 1)[1][:40, 0].tolist() == list(range(80, 120))


@pytest.mark.compiled
def test_duplicates_tie_though_tensor_cores_truncate(device):
    features = clustered(30, 3072)[torch.arange(90) % 30]
    distances, indices = knn(device, features, 3)
    assert (distances[:, :2] == 0).all()
    assert torch.equal(indices, reference.knn(features, 3)[1])


def test_duplicates_zero_rows_and_opposites(device):
    features = torch.randn(3, 50)[torch.arange(150) % 3]
    features[7], features[9] = 0, -features[0]
    found = knn(device, features, 149)
    assert_exact_neighbors(features, *found, tolerance=5e-4)
    assert torch.equal(found[1][[0, 1, 7], :48], reference.knn(features, 48)[1][[0, 1, 7]])
    assert (found[0][0, :48] == 0).all() and (found[0][7] == 1).all()


def test_a_last_place_at_cosine_minus_one(device):
    v = torch.randn(384)
    distances, indices = knn(device, torch.stack([v, v, -v]), 1)
    assert indices.tolist() == [[1], [0], [0]]
    torch.testing.assert_close(distances, torch.tensor([[0.0], [0], [2]]), rtol=0, atol=3e-4)


@settings(max_examples=10, phases=[Phase.generate])
@given(tokens=st.integers(2, 90), neighbors=st.integers(1, 89), seed=st.integers(0, 99))
def test_ties_zero_rows_and_opposites_together(device, tokens, neighbors, seed):
    torch.manual_seed(seed)
    features = few_directions(tokens)
    assert_exact_neighbors(features, *knn(device, features, neighbors), tolerance=2e-3)


@pytest.mark.compiled
@pytest.mark.parametrize(
    ("make", "neighbors"),
    [
        *((lambda: clustered(513, 100), count) for count in (1, 60, 120, 121)),
        pytest.param(lambda: clustered(1025, 100), 256, marks=pytest.mark.large, id="widest"),
        (lambda: crowded(1000, 16), 60),
        (lambda: clustered(203, 100) * 1e-40, 60),
        (lambda: clustered(203, 100) * 1e37, 60),
        pytest.param(lambda: clustered(4300, 100), 60, marks=pytest.mark.large, id="two bands"),
        pytest.param(lambda: crowded(8300, 16), 60, marks=pytest.mark.large, id="three bands"),
    ],
)
def test_many_tokens(device, make, neighbors):
    distances, indices = knn(device, features := make(), neighbors)
    assert_exact_neighbors(features, distances, indices, tolerance=3e-4)
    expected = reference.distance_matrix(features).topk(neighbors, largest=False).indices
    differing = (indices.sort().values != expected.sort().values).any(1)
    assert differing.sum() <= len(features) // 200


def test_nan_is_refused_or_stays_in_range(device):
    features = torch.randn(70, 20, device=device)
    features[3, 4], features[9, 0] = torch.nan, torch.inf
    with pytest.raises(ValueError, match="features contains NaN"):
        maviseg.knn(features, 5, backend="triton")
    distances, indices = maviseg.knn(features, 5, backend="triton", check_finite=False)
    assert distances.isfinite().all() and indices.min() >= 0 and indices.max() < 70


def test_more_neighbors_than_the_kernel_keeps(device):
    features = clustered(300, 16)
    with pytest.raises(ValueError, match=r"256 neighbours.*257"):
        knn(device, features, 257)
