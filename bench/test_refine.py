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
    def run(title, case, target, scores, features, **options):
        time_dim = 0 if features.ndim == 3 else None
        ours = partial(maviseg.refine, scores, features, time_dim=time_dim, **options)
        theirs = partial(peers.refine, peers.FASTEST, scores, features, **options)
        expected = reference.refine(scores, features, **options)
        assert_contract(ours(), expected)
        assert_contract(theirs(), expected, error=2e-3, labels=0.995)
        report.add_race(title, case, race(ours, {peers.FASTEST: theirs}), peers.FASTEST, target)

    return run


@pytest.mark.parametrize(("name", "target"), [("attention", 5), ("flat", 3.5), ("gaussian", 2)])
def test_paper_shape(name, target, compare):
    compare(PAPER_SHAPE, name, target, *inputs.paper_shape(name))


@pytest.mark.parametrize("name", inputs.PHOTOGRAPHS)
def test_other_photographs(name, compare, photographs):
    features = photographs.features(name)
    compare(PAPER_SHAPE, name, 5, inputs.scores_for(features), features)


@pytest.mark.parametrize("kind", ["real", "gaussian"])
@pytest.mark.parametrize(
    "shape", ["1024 x 384", "4096 x 1536", "K = 150", "240 neighbours", "3 bfloat16 timesteps"]
)
def test_other_shapes(shape, kind, compare, photographs):
    small = shape == "1024 x 384"
    if kind == "gaussian":
        features = inputs.gaussian(1024, 384) if small else inputs.gaussian()
    else:
        features = photographs.features(inputs.PHOTOGRAPHS[0], *([448, (11,)] if small else []))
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
    compare(SHAPES, f"{shape}, {kind}", 1, scores, features, **options)
