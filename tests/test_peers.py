"""The benchmarks' peers do the same job, the GPU ones included."""

import pytest
import torch

from bench import peers
from bench.gpu_report import peers as gpu_peers
from tests import reference
from tests.support import clustered, relative_error


@pytest.mark.parametrize("peer", peers.GRAPHS)
def test_peer_matches_the_reference(peer):
    inputs = torch.randn(2, 300, 5), torch.stack([clustered(300, 40)] * 2), torch.randn(5, 40)
    error = relative_error(peers.refine(peer, *inputs), reference.refine(*inputs))
    assert error < 1e-4


@pytest.mark.parametrize("way", gpu_peers.MATRICES)
def test_gpu_peer_matches_the_reference(way):
    scores, bank = torch.randn(2, 3, 300, 5), torch.randn(5, 40)
    features = torch.stack([clustered(300, 40).expand(3, -1, -1) for _ in scores])
    found = gpu_peers.refine(way, scores, features, bank)
    for *image, own in zip(scores, features, found, strict=True):
        assert relative_error(own, reference.refine(*image, bank)) < 2e-2


def test_the_padded_matrix_is_a_valid_one():
    matrix = gpu_peers.padded_csr(gpu_peers.unit_rows(torch.randn(2, 1, 90, 8)))
    parts = matrix.crow_indices(), matrix.col_indices(), matrix.values()
    checked = torch.sparse_csr_tensor(*parts, matrix.shape, check_invariants=True)
    assert checked._nnz() == 2 * 180 * 60 and not checked.to_dense()[180:].any()
