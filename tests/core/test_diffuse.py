import numpy as np
import pytest
import torch

import maviseg
from maviseg.backends import schedule
from tests import reference
from tests.support import assert_contract, clustered, real_capture


def test_one_graph_diffuses_many_fields(backend):
    features, fields = clustered(100, 16), torch.randn(3, 100, 5)
    found = maviseg.diffuse(maviseg.build_graph(features, backend=backend), fields, backend=backend)
    assert_contract(
        found, reference.diffuse(reference.build_graph(*reference.knn(features)), fields)
    )


@pytest.mark.parametrize("concepts", [1, 9, 27, 49, 68, 81, 170])
@pytest.mark.parametrize("tokens", [5, 603])
def test_every_width_gives_the_same_bits_on_any_threads(
    tokens, concepts, instruction_set, set_threads
):
    """Half of the rows share their columns with others, and half have none in common."""
    features = torch.cat([clustered(tokens // 2, 40, 20), torch.randn(tokens - tokens // 2, 40)])
    graph, field = maviseg.build_graph(features, 12), torch.randn(tokens, concepts)
    found = []
    for threads in (1, 2, 3, 7):
        set_threads(threads)
        found.append(maviseg.diffuse(graph, field, backend="cpu"))
    assert all(torch.equal(each, found[0]) for each in found)
    assert_contract(found[0], reference.diffuse(graph.to_sparse_csr().double(), field), 2e-5)


def test_entries_too_small_to_round_a_sum_still_carry_a_lone_click():
    values = torch.tensor([1e-12, 1e-12])
    graph = maviseg.Graph(torch.tensor([0, 1, 2]).int(), torch.tensor([1, 0]).int(), values)
    clicks = torch.tensor([[0.0, 1], [0, 0]])
    assert maviseg.diffuse(graph, clicks, backend="cpu").argmax(1).tolist() == [1, 1]


def test_batched_graph_and_numpy():
    features, fields = np.random.default_rng(0).normal(size=(2, 2, 70, 6))
    found = maviseg.diffuse(maviseg.build_graph(features), fields)
    np.testing.assert_array_equal(
        found[1], maviseg.diffuse(maviseg.build_graph(features[1]), fields[1])
    )
    assert maviseg.knn(features, 5)[1].dtype == np.int64


def test_residual_shrinks_by_at_most_alpha(backend):
    graph, field = maviseg.build_graph(clustered(200, 16), backend=backend), torch.randn(200, 4)
    steps = torch.stack(
        [maviseg.diffuse(graph, field, blend=1, iterations=t, backend=backend) for t in range(10)]
    )
    residuals = steps.diff(dim=0).flatten(1).norm(dim=1)
    assert (residuals[1:] <= 0.9 * residuals[:-1] * 1.001).all()


@pytest.mark.parametrize("alpha", [0.001, 0.5, 0.9, 0.999])
@pytest.mark.parametrize("iterations", [1, 3, 4, 30, 500, 1100])
def test_series_is_within_its_tolerance_on_the_whole_spectrum(alpha, iterations):
    def response(steps):
        eigenvalues = np.linspace(-1, 1, 2001)
        current, previous = np.ones(2001), 0
        for spread, restart, carry in steps:
            current, previous = spread * eigenvalues * current + restart + carry * previous, current
        return current

    series = schedule.chebyshev_series(alpha, 0.98, iterations)
    exact = schedule.power_iteration(alpha, 0.98, iterations)
    assert len(series) <= len(exact)
    assert np.abs(response(series) - response(exact)).max() <= schedule.SERIES_TOLERANCE


def test_sparse_clicks_keep_their_labels(backend):
    _, features = real_capture("attention")
    clicks = torch.zeros(4096, 4)
    clicks[[100, 1500, 2600, 4000], range(4)] = 1
    graph = maviseg.build_graph(features, 15, backend=backend)
    expected = reference.diffuse(graph.to_sparse_csr().double(), clicks)
    assert_contract(maviseg.diffuse(graph, clicks, backend=backend), expected, error=1e-5)


def test_far_scores_of_one_click_are_right_to_the_last_hop(backend):
    angles = torch.linspace(0, 1.5, 80)
    graph = maviseg.build_graph(torch.stack([angles.cos(), angles.sin()], 1), 2, backend=backend)
    clicks = torch.zeros(80, 2)
    clicks[0, 0] = clicks[79, 1] = 1
    found = maviseg.diffuse(graph, clicks, backend=backend)
    expected = reference.diffuse(graph.to_sparse_csr().double(), clicks)
    torch.testing.assert_close(found.double(), expected, rtol=1e-4, atol=0)
