"""Maps with their classes last are refused, and those that only look odd are not."""

import numpy as np
import pytest
import torch

import maviseg


def picture(height, width):
    return np.zeros((height, width, 3), np.uint8)


@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ((32, 32, 2), (375, 500)),
        ((32, 32, 21), (375, 500)),
        ((32, 32, 21), (512, 512)),
        ((32, 32, 68), (500, 375)),
        ((28, 37, 3), (375, 500)),
        ((6, 8, 3), (67, 90)),
        ((60, 80, 19), (60, 80)),
    ],
)
@pytest.mark.parametrize("function", [maviseg.upsample_labels, maviseg.upsample_probabilities])
def test_classes_last_are_refused_with_the_remedy(function, shape, size):
    scores = np.random.default_rng(0).normal(size=shape)
    with pytest.raises(ValueError, match=r"classes were last.*moveaxis\(scores, -1, -3\)"):
        function(scores, picture(*size))
    assert function(np.moveaxis(scores, -1, -3), picture(*size)).shape[-2:] == size
    assert function(scores, picture(*size), box=(0, 0, 1, 1)).shape[-2:] == size


@pytest.mark.parametrize(
    ("shape", "size"),
    [
        ((32, 32, 32), (375, 500)),
        ((24, 24, 43), (72, 128)),
        ((21, 28, 42), (375, 500)),
        ((19, 25, 50), (375, 500)),
        ((150, 150, 200), (300, 400)),
        ((3, 3, 40), (30, 30)),
    ],
)
def test_a_grid_that_shares_a_number_with_its_classes(shape, size):
    assert maviseg.upsample_labels(torch.randn(shape), picture(*size)).shape == size


@pytest.mark.parametrize(
    ("scores", "features", "blamed"),
    [
        ((16, 16, 3), (20, 16, 16), "scores"),
        ((14, 14, 21), (20, 16, 16), "scores"),
        ((12, 21, 3), (20, 12, 21), "scores"),
        ((12, 21, 3), (12, 21, 64), "scores"),
        ((3, 16, 16), (16, 16, 64), "features"),
    ],
)
def test_refine_maps(scores, features, blamed):
    inputs = torch.randn(2, *scores), torch.randn(2, *features)
    with pytest.raises(ValueError, match=rf"were last.*{blamed}\.movedim\(-1, -3\)"):
        maviseg.refine_maps(*inputs)
    assert maviseg.refine_maps(*inputs, grid=features[1:]).shape == (2, scores[0], *features[1:])


def test_refine_maps_over_a_graph():
    with pytest.raises(ValueError, match="classes were last"):
        maviseg.refine_maps(torch.randn(6, 8, 3), maviseg.build_graph(torch.randn(48, 9)))
