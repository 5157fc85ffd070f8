import pytest
import torch

import maviseg
from maviseg.backends.faults import Faults
from maviseg.backends.torch import sparse as torch_sparse
from maviseg.backends.torch import stages as torch_backend
from tests import reference
from tests.support import clustered, real_capture, relative_error


def test_matrix_matches_reference_with_sorted_columns(backend):
    features = clustered(300, 40)
    found = maviseg.build_graph(features, 12, bandwidth_rank=3, backend=backend).to_sparse_csr()
    expected = reference.build_graph(*maviseg.knn(features, 12, backend=backend), 3)
    torch.testing.assert_close(found.to_dense().double(), expected, rtol=1e-6, atol=1e-30)


def test_the_operator_takes_lists_of_other_dtypes(backend):
    distances, indices = maviseg.knn(clustered(30, 8), 5)
    found = torch.ops.maviseg.build_graph(distances.double(), indices.int(), 3, backend)
    assert all(
        map(torch.equal, found, torch.ops.maviseg.build_graph(distances, indices, 3, backend))
    )


@pytest.mark.parametrize(("name", "degree"), [("attention", 76.33), ("flat", 77.47)])
def test_mean_degree_of_real_captures(name, degree):
    graph = maviseg.build_graph(real_capture(name)[1])
    assert int(graph.row_offsets[-1]) / 4096 == pytest.approx(degree, abs=0.01)


def test_torch_backend_without_embedding_bag(monkeypatch):
    """The route that Apple's and other devices take."""
    monkeypatch.setattr(torch_sparse, "BAG_DEVICES", ())
    monkeypatch.setattr("maviseg.backends.torch.stages.widest_float", lambda device: torch.float32)
    inputs = torch.randn(150, 5), clustered(150, 24), torch.randn(5, 24)
    assert (
        relative_error(maviseg.refine(*inputs, backend="torch"), reference.refine(*inputs)) < 1e-4
    )


@pytest.mark.parametrize("devices", [(), ("meta",)])
def test_torch_backend_never_reads_a_value_on_the_host(devices, monkeypatch):
    monkeypatch.setattr(torch_sparse, "BAG_DEVICES", devices)
    scores, features = (torch.empty(1, 2, 99, width, device="meta") for width in (5, 7))
    bank, faults = features[0, 0, :5], Faults(True, features.device)
    distances, indices, similarities = torch_backend.knn(features, bank, 10, faults)
    field = torch_backend.fuse_scores(scores, similarities, bank, 0.5, faults)
    matrix = torch_backend.build_graph(distances, indices, 7)
    assert torch_backend.diffuse(matrix, field, 0.9, 0.98, 2, faults).shape == (1, 99, 5)
