import numpy as np
import pytest
import torch
from PIL import Image

import maviseg
from tests import reference
from tests.support import assert_contract, clustered


def features(*leading):
    return clustered(int(np.prod(leading)) * 48, 20).view(*leading, 6, 8, 20).movedim(-1, -3)


def expected(scores, maps, **options):
    """Pillow's bilinear resize is antialiased when it shrinks."""
    resized = [
        Image.fromarray(plane.numpy()).resize((8, 6), Image.Resampling.BILINEAR) for plane in scores
    ]
    return reference.refine(
        torch.tensor(np.stack(resized)).flatten(1).T, maps.flatten(1).T, **options
    )


@pytest.mark.parametrize("grid", [(6, 8), (3, 5), (50, 61), (2, 40)])
def test_scores_are_brought_to_the_features_grid(grid):
    scores, maps, bank = torch.randn(2, 4, *grid), features(2), torch.randn(4, 20)
    found = maviseg.refine_maps(scores.numpy(), maps.numpy(), bank.numpy(), neighbors=9)
    assert isinstance(found, np.ndarray) and found.shape == (2, 4, 6, 8)
    for image in range(2):
        right = expected(scores[image], maps[image], bank=bank, neighbors=9)
        assert_contract(torch.tensor(found[image]).flatten(1).T, right)


@pytest.mark.parametrize("time_dim", [0, -4])
def test_timesteps(time_dim):
    scores, maps = torch.randn(3, 4, 12, 12), features(3)
    found = maviseg.refine_maps(scores, maps, time_dim=time_dim)
    assert_contract(found.flatten(1).T, expected(scores.mean(0), maps.mean(0)))


@pytest.mark.parametrize("mask", [-1e9, torch.finfo(torch.float32).min, -torch.inf])
def test_a_plane_that_is_ruled_out(mask):
    scores, maps = torch.randn(4, 13, 4), features()
    scores[3] = mask
    found = maviseg.refine_maps(scores, maps)
    torch.testing.assert_close(found[:3], maviseg.refine_maps(scores[:3], maps), rtol=0, atol=1e-4)
    assert found.argmax(0).max() < 3


@pytest.mark.parametrize("grid", [(6, 8), (3, 5), (50, 61)])
def test_a_plane_that_is_masked_in_part_is_refused_on_any_grid(grid):
    scores = torch.randn(2, 2, *grid)
    scores[1, 0, :, 2] = -1e4
    with pytest.raises(ValueError, match="some tokens only"):
        maviseg.refine_maps(scores, features(2))


def test_mistakes():
    with pytest.raises(ValueError, match="same leading axes"):
        maviseg.refine_maps(torch.randn(2, 4, 6, 8), features())
    with pytest.raises(ValueError, match="time_dim"):
        maviseg.refine_maps(torch.randn(2, 4, 6, 8), features(2), time_dim=-3)
