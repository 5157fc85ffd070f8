import numpy as np
import pytest
import torch
from PIL import Image

import maviseg
from maviseg.models.framing import Framing
from tests.models.test_transformers import assert_near

pytestmark = pytest.mark.filterwarnings("ignore:the default layers", "ignore:T5's first piece")


@pytest.mark.parametrize(
    ("size", "grid"), [((4000, 1000), (32, 128)), ((300, 400), (74, 55)), ((9000, 10), (1, 256))]
)
def test_keep_aspect_follows_the_photograph_at_about_the_same_area(size, grid):
    assert Framing(1024, 16, keep_aspect=True).grid(Image.new("L", size)) == grid


@pytest.mark.parametrize("kind", ["flux", "sd3", "sdxl", "clip"])
def test_keep_aspect_captures_a_panorama(kind, tiny, photo):
    panorama = photo.resize((128, 32))
    found = maviseg.Segmenter(tiny(kind), resolution=64, keep_aspect=True).capture(panorama, "a, b")
    assert found.grid[1] == 4 * found.grid[0] and found.source["keep_aspect"]
    if kind != "sd3":  # whose own resize goes by way of a smaller size
        expected = maviseg.Segmenter(tiny(kind), resolution=(128, 32)).capture(panorama, "a, b")
        assert torch.equal(found.scores, expected.scores)


def test_keep_aspect_does_not_alias(tiny):
    stripes = Image.fromarray(np.tile(np.uint8([0, 255]), (640, 320))).convert("RGB")
    model = maviseg.Segmenter(tiny("flux"), resolution=64, keep_aspect=True).model
    assert (model._resize(stripes) - 0.5).abs().max() < 0.05


@pytest.mark.parametrize("kind", ["dino", "clip"])
def test_a_token_is_the_mean_of_the_windows_that_hold_it(kind, tiny, photo):
    image, call = (
        photo.resize((64, 32)),
        {"clicks": {"a": [(1, 1)]}} if kind == "dino" else {"concepts": "a, b"},
    )

    def features(picture, **options):
        capture = maviseg.Segmenter(tiny(kind), resolution=picture.size, **options).capture(
            picture, **call
        )
        return capture.features.unflatten(0, capture.grid)

    left, middle, right = (
        features(image.crop((x, 0, x + 32, 32))).chunk(2, dim=1) for x in (0, 16, 32)
    )
    expected = [left[0], (left[1] + middle[0]) / 2, (middle[1] + right[0]) / 2, right[1]]
    assert_near(features(image, window=32), torch.cat(expected, dim=1))
