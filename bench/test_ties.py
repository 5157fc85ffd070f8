"""`knn` where bounds rule little out, against a product and `topk`."""

from functools import partial

import pytest
import torch
from torch.nn import functional

import maviseg
from bench import inputs, peers
from tests.support import assert_exact_neighbors

PEER = "product + topk"


def one_hot():
    hot = torch.randint(3072, (4096,), generator=torch.Generator().manual_seed(0))
    return functional.one_hot(hot, 3072).float()


CASES = {
    "one-hot rows": lambda _: (one_hot(), 60),
    "the same, rotated": lambda _: (one_hot() @ torch.linalg.qr(inputs.gaussian(3072)).Q, 60),
    "channels of ±1": lambda _: (inputs.gaussian(4096).sign(), 60),
    "4,095 neighbours": lambda real: (real, 4095),
    "half identical": lambda real: (inputs.with_blank_half(real, 0), 60),
    "half nearly identical": lambda real: (inputs.with_blank_half(real, 1e-3), 60),
}


@pytest.mark.parametrize("case", CASES)
def test_ties(case, race, report, photographs):
    features, neighbors = CASES[case](photographs.features(inputs.PHOTOGRAPHS[1]))
    ours = partial(maviseg.knn, features, neighbors)
    assert_exact_neighbors(features, *ours())
    outcome = race(ours, {PEER: partial(peers.product_and_topk, features, neighbors)})
    report.add_race("knn among ties", case, outcome, PEER)
