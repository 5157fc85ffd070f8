"""Diffusion alone, against thirty of torch's CSR products on the same matrix."""

from functools import partial

import pytest

import maviseg
from bench import inputs, peers
from tests.support import assert_contract


@pytest.mark.parametrize("concepts", [27, 150])
@pytest.mark.parametrize("name", ["attention", "gaussian"])
def test_diffuse(name, concepts, race, report, photographs):
    features = photographs.paper_shape(name)[1]
    graph, field = maviseg.build_graph(features), inputs.scores_for(features, concepts)
    matrix = graph.to_sparse_csr()
    ours, theirs = partial(maviseg.diffuse, graph, field), partial(peers.diffuse, matrix, field)
    assert_contract(ours(), peers.diffuse(matrix.double(), field.double()), error=5e-5)
    outcome = race(ours, {"torch CSR": theirs}, rounds=11)
    report.add_race("diffuse alone: N = 4096", f"K = {concepts}, {name}", outcome, "torch CSR")
