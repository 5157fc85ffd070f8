"""Cut-outs of made-up pictures, whose true outlines are known."""

import numpy as np
import pytest
from PIL import Image

import maviseg
from maviseg.core.objects import Object, pieces_of
from tests.support import ROOT

RED, GREEN = np.array([200, 40, 40]), np.array([170, 190, 150])
FAULTS = ROOT / "tests/io/faults"


def disc(radius, scale=1):
    """How much of each pixel it covers."""
    rows, columns = np.indices((240 * scale, 320 * scale))
    return (radius * scale + 0.5 - np.hypot(rows - 120 * scale, columns - 100 * scale)).clip(0, 1)


def result_of(inside, cover, clicked=()):
    pixels = (cover[..., None] * RED + (1 - cover[..., None]) * GREEN).round().astype(np.uint8)
    scores, image = np.zeros((1, 1, 2), np.float32), Image.fromarray(pixels)
    return maviseg.Segmentation(
        ("background", "Disc"), inside.astype("int32"), scores, image, clicked
    )


@pytest.mark.parametrize(("scale", "error"), [(1, 0), (1, 1), (1, -0.5), (6, 1.2)])
def test_the_outline_is_the_things_and_holds_only_its_colour(scale, error):
    cover = disc(70, scale)
    picture = np.array(result_of(disc(70 + error, scale) > 0.5, cover).cutout("disc"), int)
    alpha = picture[..., 3]
    assert (alpha[cover == 0] == 0).all() and (alpha[disc(69, scale) > 0] == 255).all()
    assert np.abs(alpha / 255 - cover)[cover % 1 > 0].mean() < 0.15
    assert len(np.unique(alpha)) > 20
    assert np.abs(picture[alpha > 0, :3] - RED).max() <= 12
    assert not picture[alpha == 0].any()


def test_specks_go_but_what_was_clicked_stays():
    inside = disc(70) > 0.5
    inside[20:26, 250:256] = inside[200, 250] = True
    inside[100:106, 100:106] = inside[140, 100] = False
    clicked = (250, 200), (100, 140)
    alpha = np.array(result_of(inside, disc(70), clicked).cutout("Disc"))[..., 3]
    assert not alpha[10:40, 240:270].any() and (alpha[90:115, 90:115] == 255).all()
    assert (alpha[200, 250], alpha[140, 100]) == (255, 0)
    assert len(list(pieces_of(Object("", 0, 0, alpha > 0)))) == 2


def test_a_thing_that_is_no_more_than_a_speck_and_one_that_fills_the_picture():
    for inside in disc(1.5) > 0.5, disc(999) > 0.5:
        alpha = np.array(result_of(inside, 1.0 * inside).cutout("disc"))[..., 3]
        assert np.array_equal(alpha > 127, inside)


def test_cropping_and_what_cannot_be_cut_out():
    result = result_of(disc(70) > 0.5, disc(70))
    assert np.array_equal(
        result.cutout("disc", crop=True), result.cutout("disc").crop((30, 50, 171, 191))
    )
    with pytest.raises(ValueError, match="no class 'dog', only background, Disc"):
        result.cutout("dog")
    empty = result_of(disc(70) > 1, disc(70))
    assert not np.array(empty.cutout("disc")).any()
    with pytest.raises(ValueError, match="no disc was found"):
        empty.cutout("disc", crop=True)
    with pytest.raises(ValueError, match="needs the photograph"):
        maviseg.Segmentation(result.classes, result.labels, result.scores).cutout("disc")


@pytest.mark.parametrize("preview", [None, 100])
def test_the_photographs_own_transparency_stays(preview, tiny):
    source = np.array(Image.open(FAULTS / "ring_transparent.png").convert("RGBA"))
    source[..., 3] //= 2
    segmenter, clicks = maviseg.Segmenter(tiny("dino")), {"ring": [(60, 120), (180, 120)]}
    results = [segmenter.prepare(source)(clicks=clicks, preview=preview)]
    results += [] if preview else [segmenter(source, clicks=clicks)]
    for result in results:
        given = np.array(Image.fromarray(source).resize(result.image.size))
        for name in result.classes:
            assert (np.array(result.cutout(name))[..., 3] <= given[..., 3]).all()
        x, y = result.clicked[0]
        assert result.cutout("ring").getpixel((x, y)) == tuple(given[y, x]) and given[y, x, 3] > 100
