"""The search that `refine` uses, whose distances are mostly those between int16 rows."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import maviseg
from tests import reference
from tests.core.searches import FAMILIES, near_ties, search
from tests.support import assert_contract, assert_exact_neighbors, clustered, real_capture


def assert_exact_though_rounded(features, distances, indices):
    """The neighbours are held to float32's precision, and their distances to the rounding's."""
    matrix = reference.distance_matrix(features)
    true, order = matrix.gather(1, indices).sort()
    assert_exact_neighbors(features, true, indices.gather(1, order), matrix=matrix)
    assert (distances.diff() >= 0).all()
    found = distances.gather(1, order).double()
    assert ((found - true).abs() <= 1e-4 * true.sqrt() + 1e-6).all()


@given(
    family=st.sampled_from(FAMILIES),
    tokens=st.integers(2, 600),
    channels=st.sampled_from([1, 7, 130, 300, 1030]),
    neighbors=st.integers(1, 70),
    basis_size=st.sampled_from([0, 32]),
    seed=st.integers(0, 2**31),
)
def test_neighbors_are_exact(
    instruction_set, family, tokens, channels, neighbors, basis_size, seed
):
    torch.manual_seed(seed)
    features, neighbors = family(tokens, channels), min(neighbors, tokens - 1)
    distances, indices, _ = search(features, neighbors, basis_size, rounded=True)
    assert_exact_though_rounded(features, distances, indices)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
@pytest.mark.parametrize("basis_size", [0, 32])
def test_lists_that_are_cut_as_they_come_give_the_same_bits_on_any_threads(
    family, basis_size, set_threads
):
    features = family(2100, 130)
    set_threads(1)
    distances, indices, report = search(features, 20, basis_size, rounded=True)
    assert_exact_though_rounded(features, distances, indices)
    set_threads(5)
    again = search(features, 20, basis_size, rounded=True)
    assert torch.equal(again[0], distances) and torch.equal(again[1], indices)
    assert again[2].rescanned_tokens == report.rescanned_tokens


@pytest.mark.parametrize("name", ["bundled", "attention", "flat"])
def test_real_features_have_the_neighbors_of_float_and_few_need_it(name):
    _, features = real_capture(name)
    distances, indices, report = search(features, 60, rounded=True)
    assert torch.equal(indices.sort().values, search(features, 60)[1].sort().values)
    assert_exact_though_rounded(features, distances, indices)
    assert report.float_pairs < 5 * len(features)


def test_a_frame_is_measured_by_its_sweep():
    features = real_capture("bundled")[1][::4].float() @ torch.randn(128, 384)
    report = search(features, 60, rounded=True)[2]
    assert report.basis_size == 0 and report.measured_pairs < 3 * len(features)


@pytest.mark.parametrize("basis_size", [0, 32])
@pytest.mark.parametrize("lead", [3e-8, 1e-6])
def test_a_last_place_that_rounding_hides_is_settled(lead, basis_size, instruction_set):
    indices = search(near_ties(lead), 1, basis_size, rounded=True)[1]
    assert indices[:40, 0].tolist() == list(range(80, 120))


@pytest.mark.parametrize("copies", [8, 300])
def test_ties_go_to_the_lower_index(copies):
    """Few copies fit a shortlist, and many overflow it."""
    kinds = torch.randn(3, 200)
    features = torch.cat([kinds[:1] + 0.5 * kinds[1:2], kinds[torch.arange(3 * copies) % 3]])
    distances, indices, _ = search(features, 5, rounded=True)
    assert indices[0].tolist() == [1, 4, 7, 10, 13] and (distances[1:] == 0).all()


def test_zero_rows_come_before_tokens_that_are_barely_farther():
    features = torch.eye(20, 200) - 1e-6
    features[10:] = 0
    assert search(features, 5, rounded=True)[1][0].tolist() == list(range(10, 15))


@pytest.mark.parametrize("spread", [0.3, 0.1, 0.05, 0.03, 0.02, 0.01, 0.003])
@pytest.mark.parametrize("repeats", [1, 64], ids=["distinct channels", "repeated channels"])
def test_the_contract_holds_however_close_the_neighbors_are(spread, repeats):
    """Rounding matters most just short of where distances are taken in float."""
    channels = 128 if repeats == 1 else 16
    features = clustered(600, channels, spread=spread, noise=0).repeat(1, repeats)
    scores = torch.randn(600, 5)
    assert_contract(maviseg.refine(scores, features), reference.refine(scores, features), 2.5e-4)


def test_the_stages_give_the_bits_of_refine_and_knn_keeps_float_precision():
    scores, features, bank = torch.randn(300, 5), clustered(300, 200), 7 * torch.randn(5, 200)
    bank[2] = 0
    staged = maviseg.diffuse(
        maviseg.build_graph(features), maviseg.refine(scores, features, bank, iterations=0)
    )
    assert torch.equal(staged, maviseg.refine(scores, features, bank))
    assert_exact_neighbors(features, *maviseg.knn(features), tolerance=3e-7)


@pytest.mark.parametrize("channels", [8, 203])
def test_channels_first_features_give_the_same_bits(channels):
    features = torch.randn(2, channels, 107).mT
    found, expected = (maviseg.knn(x, time_dim=0) for x in (features, features.contiguous()))
    assert all(map(torch.equal, found, expected))


def test_the_longest_rows_overflow_no_sum(instruction_set):
    """Most channels round to -1 or 1, and the low byte of -1 is the largest there is."""
    features = torch.full((20, 2**16), -1 / 32767)
    features[:, :8] = torch.randn(20, 8) / 8 + torch.eye(8)[0]
    features = torch.cat([features, -features])  # so that centring moves nothing
    distances, indices, report = search(features, 5, 0, rounded=True)
    assert_exact_though_rounded(features, distances, indices)
    assert report.rescanned_tokens == 0
