import numpy as np
import pytest
import torch

import maviseg
from maviseg.backends import plain_sparse, schedule
from tests import reference
from tests.support import assert_contract, clustered, real_capture, relative_error


def test_matrix_matches_reference_with_sorted_columns(backend):
    features = clustered(300, 40)
    found = maviseg.build_graph(features, 12, bandwidth_rank=3, backend=backend).to_sparse_csr()
    expected = reference.transition(*maviseg.knn(features, 12, backend=backend), 3)
    torch.testing.assert_close(found.to_dense().double(), expected, rtol=1e-6, atol=1e-30)


@pytest.mark.parametrize(("name", "degree"), [("attention", 76.33), ("flat", 77.47)])
def test_mean_degree_of_real_captures(name, degree):
    graph = maviseg.build_graph(real_capture(name)[1])
    assert int(graph.row_offsets[-1]) / 4096 == pytest.approx(degree, abs=0.01)


def test_one_graph_diffuses_many_fields(backend):
    features, fields = clustered(100, 16), torch.randn(3, 100, 5)
    found = maviseg.diffuse(maviseg.build_graph(features, backend=backend), fields, backend=backend)
    assert_contract(
        found, reference.diffuse(reference.transition(*reference.knn(features)), fields)
    )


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


def test_torch_backend_without_embedding_bag(monkeypatch):
    """The route that Apple's and other devices take."""
    monkeypatch.setattr(plain_sparse, "BAG_DEVICES", ())
    monkeypatch.setattr("maviseg.backends.plain.widest_float", lambda device: torch.float32)
    inputs = torch.randn(150, 5), clustered(150, 24), torch.randn(5, 24)
    assert (
        relative_error(maviseg.refine(*inputs, backend="torch"), reference.refine(*inputs)) < 1e-4
    )


@pytest.mark.parametrize("devices", [(), ("meta",)])
def test_torch_backend_never_reads_a_value_on_the_host(devices, monkeypatch):
    from maviseg.backends import plain

    monkeypatch.setattr(plain_sparse, "BAG_DEVICES", devices)
    scores, features = torch.empty(2, 99, 5, device="meta"), torch.empty(2, 99, 7, device="meta")
    distances, indices, similarities = plain.scan(features, features[0, :5], 10, False)
    field = plain.seed(scores, similarities, scores[0, 0] > 0, 0.5)
    assert plain.propagate(plain.transition(distances, indices, 7), field, 0.9, 0.98, 2).shape == (
        99,
        5,
    )
