"""Clicks and boxes as people compute them, and results that they go on to draw on."""

import numpy as np
import pytest
import torch
from PIL import ImageDraw

import maviseg

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
POINTS, BEHIND = [(20, 30), (40, 50)], [(80, 5)]


@pytest.fixture
def segmenter(tiny):
    return maviseg.Segmenter(tiny("dino"), resolution=64, edges=True)


@pytest.mark.parametrize(
    "shaped",
    [
        lambda points: np.array([points]),
        lambda points: torch.tensor(points)[None, :, None],
        lambda points: [torch.tensor(point, dtype=torch.bfloat16) for point in points],
        lambda points: zip(*np.transpose(points), strict=True),
        lambda points: points[0] if len(points) == 1 else [points],
    ],
)
def test_clicks_in_other_shapes_give_the_same_mask(shaped, segmenter, photo):
    expected = segmenter(photo, clicks={"a": POINTS, "b": BEHIND})
    found = segmenter(photo, clicks={"a": shaped(POINTS), "b": shaped(BEHIND)})
    assert found.clicked == (*POINTS, *BEHIND) and np.array_equal(found.labels, expected.labels)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"clicks": {"a": [(1, 2, 1)]}}, r"shape \(1, 3\)"),
        ({"clicks": {"a": np.ones((2, 2, 2))}}, r"shape \(2, 2, 2\)"),
        ({"clicks": {"a": [1, 2, 30, 40]}}, r"shape \(4,\)"),
        ({"clicks": {"a": ["12"]}}, r"shape \(1,\)"),
        ({"clicks": {"a": None}}, "list of .x, y. points"),
        ({"clicks": {"a": [{"x": 1, "y": 2}]}}, r"points, not \[{'x'"),
        ({"clicks": POINTS}, "each class its points"),
        ({"concepts": {"a": POINTS}}, "clicks="),
        ({"concepts": {"a": np.array(POINTS)}}, "clicks="),
        ({"concepts": {"a": (20, 30)}}, "clicks="),
        ({"concepts": POINTS}, "clicks="),
    ],
)
def test_mistakes_are_named(arguments, message, segmenter, photo):
    for call in segmenter.prepare(photo), lambda **given: segmenter(photo, **given):
        with pytest.raises(ValueError, match=message):
            call(**arguments)


def test_fractions_get_one_warning_that_clicks_are_in_pixels(segmenter, photo):
    with pytest.warns(UserWarning, match="clicks are in pixels") as caught:
        segmenter(photo, clicks={"a": [(0.31, 0.5)], "b": [(0.9, 0.08)]})
    assert len(caught) == 1
    segmenter(photo, clicks={"a": [(0.5, 0.5)], "b": BEHIND})
    segmenter(photo, clicks={"a": [(0, 1)]})


@pytest.mark.parametrize("preview", [None, 60])
def test_drawing_on_a_result_changes_no_other(preview, segmenter, photo):
    prepared, clicks = segmenter.prepare(photo), {"a": POINTS, "b": BEHIND}
    first, second = (prepared(clicks=clicks, preview=preview) for _ in range(2))
    before = np.array(second.image)
    for picture in first.image, prepared.image:
        ImageDraw.Draw(picture).rectangle((0, 0, 45, 45), "red")
    prepared(clicks=clicks, edges=False)  # so that the pixels are read again
    third = prepared(clicks=clicks, preview=preview)
    assert np.array_equal(third.labels, first.labels)
    assert np.array_equal(third.image, before) and np.array_equal(second.image, before)


def test_a_box_that_rounding_took_outside_is_inside(photo):
    scores, over = torch.randn(3, 8, 8), 281 * (640 / 281) / 640
    expected = maviseg.upsample_labels(scores, photo, box=(0, 0, 1, 0.7))
    assert over > 1
    for box in (0, 0, over, 0.7), (-1e-9, 0, np.nextafter(np.float32(1), np.float32(2)), 0.7):
        assert torch.equal(maviseg.upsample_labels(scores, photo, box=box), expected)
    for box in (0, 0, 1.001, 0.7), (1, 0, over, 0.7):
        with pytest.raises(ValueError, match="box must be"):
            maviseg.upsample_labels(scores, photo, box=box)
