"""Tries to make the certified pruning drop a true neighbour."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import maviseg
from tests.core.searches import FAMILIES, equidistant, lattice, low_rank, near_ties, search
from tests.support import assert_exact_neighbors, clustered, few_directions, real_capture


@given(
    family=st.sampled_from(FAMILIES),
    tokens=st.integers(2, 600),
    channels=st.sampled_from([1, 7, 64, 130, 300, 1030]),
    neighbors=st.integers(1, 70),
    seed=st.integers(0, 2**31),
)
def test_pruning_changes_no_bit(instruction_set, family, tokens, channels, neighbors, seed):
    torch.manual_seed(seed)
    features, neighbors = family(tokens, channels), min(neighbors, tokens - 1)
    distances, indices, _ = search(features, neighbors, 0)
    assert_exact_neighbors(features, distances, indices)
    # At κ = N − 1 nothing is pruned, and a pair's distance has the same bits in any search.
    every_distance, every_index, _ = search(features, tokens - 1, 0)
    by_partner = torch.zeros(tokens, tokens).scatter_(1, every_index, every_distance)
    assert torch.equal(distances, by_partner.gather(1, indices))
    # Only a near tie for the last place, which is settled in float64, may change the choice.
    torch.testing.assert_close(distances, every_distance[:, :neighbors], rtol=2**-19, atol=0)
    early = max(neighbors - 4, 0)
    assert torch.equal(indices[:, :early], every_index[:, :early])
    for basis_size in (32, 64):
        screened = search(features, neighbors, basis_size)
        assert torch.equal(screened[0], distances) and torch.equal(screened[1], indices)


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_chosen_plan_is_exact(family):
    features = family(2100, 1040)
    distances, indices, _ = search(features, 20)
    assert_exact_neighbors(features, distances, indices)
    if family is not lattice:  # among its ties, only the sparse search keeps to the lower index
        assert torch.equal(indices, search(features, 20, 0)[1])


def park_miller_sample(tokens, count):
    """The tokens that csrc/cpu/knn/tokens.cpp samples."""
    order, state = list(range(tokens)), 1
    for i in range(count):
        state = state * 48271 % (2**31 - 1)
        j = i + state % (tokens - i)
        order[i], order[j] = order[j], order[i]
    return order[:count]


def test_sample_that_misrepresents_the_rest():
    features = torch.randn(2048, 1024)
    sampled = park_miller_sample(2048, 400)
    features[sampled] = low_rank(400, 1024)
    distances, indices, report = search(features, 30)
    assert report.basis_size > 0 and report.measured_pairs > 2048 * 300, "the plan wasn't fooled"
    assert_exact_neighbors(features, distances, indices)


@pytest.mark.parametrize("name", ["attention", "flat"])
def test_real_features_are_screened(name):
    _, features = real_capture(name)
    distances, indices, report = search(features, 60)
    assert report.basis_size > 0 and report.measured_pairs < 4096 * 200
    assert_exact_neighbors(features, distances, indices, tolerance=5e-7)


def test_tokens_with_weak_bounds_are_not_rescanned():
    features = clustered(2500, 600)
    features[::100] += 2 * torch.randn(25, 600)  # no basis holds these, so their bounds are weak
    distances, indices, report = search(features, 20)
    assert report.basis_size > 0 and report.rescanned_tokens == 0
    assert_exact_neighbors(features, distances, indices)


def test_unstructured_features_are_not_screened():
    assert search(torch.randn(2048, 2048), 60)[2].basis_size == 0


@pytest.mark.parametrize("rounded", [False, True])
def test_rows_that_no_bound_separates_are_measured_once(rounded, set_threads):
    features = equidistant(2400, 1600)
    features[7], features[100:200] = 0, features[99]
    distances, indices, report = search(features, 20, rounded=rounded)
    assert_exact_neighbors(features, distances, indices)
    assert report.measured_pairs < 1.01 * report.rescanned_tokens**2 / 2
    set_threads(5)  # each of which chooses for itself when to go without bounds
    again, swept = (search(features, 20, plan, rounded) for plan in (-1, 0))
    assert torch.equal(again[0], distances) and torch.equal(again[1], indices)
    assert torch.equal(swept[1].sort().values, indices.sort().values)
    assert rounded or swept[2].measured_pairs > 1.01 * report.measured_pairs


def test_long_lists_are_not_taken_for_ties():
    assert search(torch.randn(2400, 1600), 1200)[2].rescanned_tokens == 0


def test_constant_features_do_not_measure_every_pair():
    assert search(torch.ones(4000, 64), 60)[2].measured_pairs < 4000 * 500


@pytest.mark.parametrize("blank", [slice(750, None), slice(None, None, 2)], ids=["half", "stripes"])
@pytest.mark.parametrize("noise", [0, 1e-5, 1e-3])
def test_a_blank_background_is_exact_and_not_measured_pair_by_pair(blank, noise, set_threads):
    features = clustered(1500, 600)
    features[blank] = features[101] + noise * torch.randn(750, 600)
    distances, indices, report = search(features, 20)
    assert report.measured_pairs < 1500 * 150  # far fewer than the blank tokens' pairs
    assert_exact_neighbors(features, distances, indices)
    # Distances this small pass any absolute tolerance, so they are held to a relative one.
    unit = torch.nn.functional.normalize(features.double(), dim=1)
    exact = torch.cdist(unit[blank], unit, compute_mode="donot_use_mm_for_euclid_dist") ** 2 / 2
    expected = exact.topk(21, largest=False).values[:, 1:]
    torch.testing.assert_close(distances[blank].double(), expected, rtol=5e-3, atol=1e-20)
    for threads, basis_size in ((1, 0), (5, 64)):
        set_threads(threads)
        again = search(features, 20, basis_size)
        assert torch.equal(again[0], distances) and torch.equal(again[1], indices)


@pytest.mark.parametrize("rounded", [False, True])
def test_two_crowds_and_their_fringes(rounded):
    """The noise grows along each, so that some tokens lie just outside their crowd."""
    noise = torch.logspace(-4, -1.2, 500)[:, None] * torch.randn(2, 500, 300)
    features = (torch.randn(2, 1, 300) + noise).flatten(0, 1)[torch.randperm(1000)]
    features = torch.cat([features, features[:1] + 1e-5 * torch.randn(600, 300)])
    _, indices, report = search(features, 8, rounded=rounded)
    unit = torch.nn.functional.normalize(features.double(), dim=1)
    exact = torch.cdist(unit, unit, compute_mode="donot_use_mm_for_euclid_dist")
    expected = exact.fill_diagonal_(torch.inf).topk(8, largest=False).values
    torch.testing.assert_close(exact.gather(1, indices).sort().values, expected, rtol=2e-3, atol=0)
    assert report.rescanned_tokens > 1000 and report.measured_pairs < 1000**2 / 2


@pytest.mark.parametrize("copies", [13, 14, 15, 16, 400])
@pytest.mark.parametrize("rounded", [False, True])
def test_equal_rows_are_neighbors_in_order_to_themselves_and_to_others(copies, rounded):
    features = torch.randn(700, 140)
    equal = torch.randperm(699)[:copies].sort().values
    features[equal] = features[699] + 0.1 * torch.randn(140)
    distances, indices, _ = search(features, 10, rounded=rounded)
    for token in (*equal[[0, 9, 10, -1]].tolist(), 699):
        assert indices[token].tolist() == equal[equal != token][:10].tolist()
    assert (distances[equal] == 0).all()


@given(
    tokens=st.integers(30, 300),
    neighbors=st.integers(1, 299),
    entries=st.sampled_from([0.5, 1, 4]),
    seed=st.integers(0, 99),
)
def test_sparse_rows_are_exact_and_tie_by_index(tokens, neighbors, entries, seed):
    torch.manual_seed(seed)
    neighbors = min(neighbors, tokens - 1)
    features = torch.randint(-2, 3, (tokens, 900)) * (torch.rand(tokens, 900) < entries / 900)
    distances, indices, report = search(features.float(), neighbors)
    assert_exact_neighbors(features.float(), distances, indices, tolerance=3e-7)
    assert (indices.diff()[distances.diff() == 0] > 0).all() and report.measured_pairs == 0


def test_rows_that_only_look_sparse_at_a_glance():
    features = torch.eye(600)
    features[1::2] = torch.randn(300, 600) * (torch.arange(300) % 9 != 0)[:, None]
    assert_exact_neighbors(features, *maviseg.knn(features, 20, backend="cpu"))


@pytest.mark.parametrize("family", [clustered, lattice], ids=["dense", "sparse"])
def test_long_lists_are_in_order(family, instruction_set):
    features = family(700, 200)
    features[300:350] = features[0]
    distances, indices = maviseg.knn(features, 699, backend="cpu")
    assert_exact_neighbors(features, distances, indices)
    assert (indices.diff()[distances.diff() == 0] > 0).all()


def test_ties_go_to_the_lower_index_and_never_to_self(backend):
    features = torch.randn(3, 50)[torch.arange(900) % 3]
    distances, indices = maviseg.knn(features, 10, backend=backend)
    assert (distances == 0).all()
    for token in (0, 4, 899):
        assert indices[token].tolist() == [i for i in range(token % 3, 900, 3) if i != token][:10]


def test_zero_rows_lie_at_distance_one_from_everything(backend):
    features = torch.tensor([[0.0, 0], [1, 0], [0, 0], [-1, 0], [1, 1]])
    distances, indices = maviseg.knn(features, backend=backend)
    assert indices[[0, 1]].tolist() == [[1, 2, 3, 4], [4, 0, 2, 3]]
    assert distances[0].tolist() == [1, 1, 1, 1]


@given(tokens=st.integers(2, 90), neighbors=st.integers(1, 89), seed=st.integers(0, 99))
def test_ties_zero_rows_and_opposites_together(backend, tokens, neighbors, seed):
    torch.manual_seed(seed)
    features = few_directions(tokens)
    assert_exact_neighbors(features, *maviseg.knn(features, neighbors, backend=backend))


def test_a_tie_in_float32_for_the_last_place_is_settled_in_float64(instruction_set):
    # A token's two partners differ by half of float32's spacing at their distance.
    indices = maviseg.knn(near_ties(3e-8), 1, backend="cpu")[1]
    assert indices[:40, 0].tolist() == list(range(80, 120))
