"""The scratch memory that the CPU kernels keep between calls."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import maviseg
from tests.support import clustered

LIMIT = 256 * 2**20


@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="ASan's build keeps none")
def test_kept_memory_is_bounded_and_can_be_released():
    maviseg.release_memory()
    features = clustered(2000, 1024)
    maviseg.knn(features)
    assert features.nbytes < maviseg.release_memory() < 8 * features.nbytes
    assert maviseg.release_memory() == 0
    for channels in (10_000, 25_000, 60_000):  # each too large for the blocks before it
        maviseg.knn(torch.ones(1, channels).expand(900, -1), 1)
    assert 0 < maviseg.release_memory() <= LIMIT


def test_what_other_threads_leave_in_it_changes_no_bit():
    cases = [(torch.randn(n, 5), clustered(n, 300)) for n in (700, 710, 720)]
    expected = [maviseg.refine(*case) for case in cases]

    def check(turn):
        if turn % 7 == 0:
            maviseg.release_memory()
        return torch.equal(maviseg.refine(*cases[turn % 3]), expected[turn % 3])

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(check, range(48)))
