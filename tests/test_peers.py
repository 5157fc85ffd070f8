"""The benchmarks' peers do the same job, the GPU one included."""

import pytest
import torch

from bench import peers
from tests import reference
from tests.support import clustered, relative_error


@pytest.mark.parametrize("peer", peers.GRAPHS)
def test_peer_matches_the_reference(peer):
    inputs = torch.randn(2, 300, 5), torch.stack([clustered(300, 40)] * 2), torch.randn(5, 40)
    error = relative_error(peers.refine(peer, *inputs), reference.refine(*inputs))
    assert error < (2e-2 if peer == peers.HALF else 1e-4)
