"""The whole of `refine` against the fastest peer. Both results are checked before any timing."""

from functools import partial

import pytest
import torch

import maviseg
from bench import inputs, peers
from tests import reference
from tests.support import assert_contract

PAPER_SHAPE = "refine with default arguments, from float32: N = 4096, d = 3072, K = 27"
SHAPES = "refine on other shapes"


@pytest.fixture
def compare(race, report):
    def run(title, case, scores, features, tail_calls=0, **options):
        time_dim = 0 if features.ndim == 3 else None
        ours = partial(maviseg.refine, scores, features, time_dim=time_dim, **options)
        theirs = {
            way: partial(peers.refine, way, scores, features, **options)
            for way in peers.COMPOSITIONS
        }
        expected = reference.refine(scores, features, **options)
        assert_contract(ours(), expected)
        if not case.startswith("half"):  # 1 - cosine in float32 can't tell those tokens apart
            for call in theirs.values():
                assert_contract(call(), expected, **peers.CONTRACT)
        outcome = race(ours, {peers.FASTEST: theirs}, tail_calls=tail_calls)
        report.add_race(title, case, outcome, peers.FASTEST)

    return run


@pytest.mark.parametrize("name", inputs.PHOTOGRAPHS)
def test_photographs(name, compare, photographs, tail_calls):
    features = photographs.features(name)
    tail_calls *= name in inputs.PHOTOGRAPHS[:2]
    compare(PAPER_SHAPE, name, inputs.scores_for(features), features, tail_calls)


@pytest.mark.parametrize("name", ["attention", "flat", "gaussian"])
def test_paper_shape(name, compare, photographs, tail_calls):
    compare(PAPER_SHAPE, name, *photographs.paper_shape(name), tail_calls)


@pytest.mark.parametrize("noise", [0, 1e-3], ids=["identical", "nearly identical"])
def test_blank_half(noise, compare, photographs):
    features = inputs.with_blank_half(photographs.features(inputs.PHOTOGRAPHS[1]), noise)
    case = "half the tokens nearly identical" if noise else "half the tokens identical"
    compare(PAPER_SHAPE, case, inputs.scores_for(features), features)


@pytest.mark.parametrize(
    "shape", ["4096 x 1536", "K = 150", "240 neighbours", "3 bfloat16 timesteps"]
)
def test_other_shapes(shape, compare, photographs):
    features = photographs.features(inputs.PHOTOGRAPHS[0])
    if shape == "4096 x 1536":
        features = features[:, -1536:].contiguous()
    scores = inputs.scores_for(features, 150 if shape == "K = 150" else inputs.CONCEPTS)
    if shape == "3 bfloat16 timesteps":
        generator = torch.Generator().manual_seed(2)
        scores, features = (
            (x + 0.05 * x.std() * torch.randn((3, *x.shape), generator=generator)).bfloat16()
            for x in (scores, features)
        )
    options = {"neighbors": 240} if shape == "240 neighbours" else {}
    compare(SHAPES, shape, scores, features, **options)
