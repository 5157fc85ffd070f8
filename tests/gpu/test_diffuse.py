import dataclasses

import pytest
import torch

import maviseg
from maviseg.backends import schedule
from tests import reference
from tests.support import assert_contract, clustered


def graph_and_matrix(device, features, neighbors=60):
    graph = maviseg.build_graph(features.to(device), neighbors, backend="torch")
    return graph, graph.to_sparse_csr().to_dense().cpu().double()


def diffuse(device, graph, field, **options):
    return maviseg.diffuse(graph, field.to(device), backend="triton", **options).cpu()


def arc(tokens):
    angles = torch.linspace(0, 1.5, tokens)
    return torch.stack([angles.cos(), angles.sin()], 1)


def test_one_graph_diffuses_many_fields(device):
    (graph, matrix), fields = graph_and_matrix(device, clustered(70, 9)), torch.randn(2, 70, 35)
    found = diffuse(device, graph, fields, iterations=5)
    assert_contract(found, reference.diffuse(matrix, fields, iterations=5), error=1e-6)
    fields[1, 3, 34] = torch.nan
    with pytest.raises(ValueError, match="field contains NaN"):
        diffuse(device, graph, fields, iterations=1)


# The series starts on an odd launch or an even one, or is no shorter than the definition.
@pytest.mark.parametrize(
    ("alpha", "iterations"), [(0.9, 1), (0.9, 2), (0.9, 3), (0.9, 30), (0.9, 31), (0.01, 9), (0, 5)]
)
def test_schedules(device, alpha, iterations):
    (graph, matrix), field = graph_and_matrix(device, arc(41), 3), torch.randn(41, 4)
    settings = {"alpha": alpha, "iterations": iterations}
    expected = reference.diffuse(matrix, field, **settings)
    error = (diffuse(device, graph, field, **settings) - expected).norm()
    assert error <= schedule.SERIES_TOLERANCE * field.norm()


def test_each_image_of_a_batch_takes_the_schedule_that_suits_it(device, monkeypatch):
    """With a series that gives plain zeros, to show who took it."""
    monkeypatch.setattr("maviseg.backends.schedule.chebyshev_series", lambda *_: ((0.0,) * 3,) * 3)
    (graph, _), fields = graph_and_matrix(device, arc(600), 2), torch.randn(6, 600, 33)
    fields[1, 599] *= 1e-4  # one faint token
    fields[2, :200, 32] = fields[2, :200, 0] = 9  # ties for the lead, across two panels
    fields[3, :100, 32] = fields[3, :100, 0] = 9  # too few to matter
    fields[4] *= 1e31
    fields[5, :, 1:32] = fields[5, :, :1]  # the only contrast is in the second panel
    fields[5, :, 32] = fields[5, :, 0] + 1
    found = diffuse(device, graph, fields, iterations=4)
    assert [not image.any() for image in found] == [True, False, False, True, False, True]


def test_sparse_clicks_keep_their_labels_to_the_last_hop(device):
    (graph, matrix), clicks = graph_and_matrix(device, arc(80), 2), torch.zeros(80, 2)
    clicks[0, 0] = clicks[79, 1] = 1
    found = diffuse(device, graph, clicks, check_finite=False).double()
    torch.testing.assert_close(found, reference.diffuse(matrix, clicks), rtol=1e-4, atol=0)


def test_hubs_and_rows_with_no_weight(device):
    features = torch.cat([torch.ones(200, 8), torch.randn(2, 8)])
    (graph, matrix), field = graph_and_matrix(device, features, 5), torch.randn(202, 3)
    found = diffuse(device, graph, field, iterations=3)
    assert_contract(found, reference.diffuse(matrix, field, iterations=3), error=1e-6)


def test_a_lone_token(device):
    graph = maviseg.build_graph(torch.ones(1, 4, device=device), backend="torch")
    found = diffuse(device, graph, torch.tensor([[1.0, -2]]), iterations=3)
    torch.testing.assert_close(found, torch.tensor([[0.118, -0.236]]))


@pytest.mark.parametrize("part", ["row_offsets", "columns"])
def test_no_damaged_graph_takes_an_access_out_of_range(emulator, part):
    graph = maviseg.build_graph(clustered(70, 9), 20, backend="cpu")
    damaged = getattr(graph, part).clone()
    damaged[:60:10] = torch.tensor([-1, 2**31 - 1, 70, -(2**31), 2799, 2801])
    found = diffuse("cpu", dataclasses.replace(graph, **{part: damaged}), torch.randn(70, 3))
    assert found.isfinite().all()
    # Rows that overlap may overwrite each other's entries, and nothing worse may happen.
    kinds = {finding.kind.partition(" (")[0] for finding in emulator.machine.take_findings()}
    assert kinds <= ({"race: write after write"} if part == "row_offsets" else set())
