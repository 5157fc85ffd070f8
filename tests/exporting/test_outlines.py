"""Polygons and run lengths, against pycocotools' and OpenCV's own filling."""

import cv2
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pycocotools import mask as rle

from maviseg.core.objects import Object, pieces_of, regions_of
from maviseg.exporting.outlines import exact_outlines, single_outline
from maviseg.masks import run_lengths


@st.composite
def masks(draw):
    """From specks to one piece full of holes, and from single pixels to blobs."""
    height, width, scale = draw(
        st.tuples(st.integers(1, 16), st.integers(1, 16), st.sampled_from([1, 1, 5]))
    )
    noise = np.random.default_rng(draw(st.integers(0, 999))).random((height, width), np.float32)
    noise = cv2.resize(noise, None, fx=scale, fy=scale)
    return noise <= np.quantile(noise, draw(st.sampled_from([0.2, 0.5, 0.7, 0.85, 1])))


def whole(mask):
    return Object("", 0, 0, mask).trimmed()


def full(thing, shape):
    mask = np.zeros(shape, bool)
    mask[thing.window] = thing.inside
    return mask


def filled(thing, shape):
    return cv2.fillPoly(np.zeros(shape, np.uint8), [single_outline(thing).astype(np.int32)], 1) > 0


@settings(max_examples=300)
@given(masks())
def test_cocos_polygons_and_run_lengths_hold_every_pixel(mask):
    polygons = [outline.ravel().tolist() for outline in exact_outlines(whole(mask))]
    assert min(map(len, polygons)) >= 8
    assert np.array_equal(rle.decode(rle.merge(rle.frPyObjects(polygons, *mask.shape))), mask)
    counts = rle.encode(np.asfortranarray(mask))["counts"].decode()
    assert run_lengths.encoded(whole(mask), mask.shape)["counts"] == counts
    back = run_lengths.decoded(counts, mask.shape)
    assert back.box == whole(mask).box and np.array_equal(full(back, mask.shape), mask)


@settings(max_examples=300)
@given(masks())
def test_yolos_polygon_is_within_a_pixel_and_exact_for_small_things(mask):
    square = np.ones((3, 3), np.uint8)
    for piece in pieces_of(whole(mask)):
        expected, found = full(piece, mask.shape).view(np.uint8), filled(piece, mask.shape)
        edge = cv2.morphologyEx(np.pad(expected, 1), cv2.MORPH_GRADIENT, square)[1:-1, 1:-1]
        assert not ((found != expected) & ((edge == 0) | (piece.area < 100))).any()
    assert not (
        cv2.erode(np.pad(mask, 1).view(np.uint8), square)[1:-1, 1:-1]
        > filled(whole(mask), mask.shape)
    ).any()


def test_a_disc_needs_few_corners():
    disc = cv2.circle(np.zeros((300, 300), np.uint8), (150, 150), 120, 1, -1) > 0
    assert (
        len(single_outline(whole(disc))) < 60
        and (filled(whole(disc), disc.shape) != disc).sum() < 0.01 * disc.sum()
    )


def test_thousands_of_holes_one_below_another():
    mask = np.ones((9001, 5), bool)
    mask[1::3, 2] = False
    (outline,) = exact_outlines(whole(mask))
    assert np.array_equal(
        rle.decode(rle.frPyObjects([outline.ravel().tolist()], 9001, 5))[..., 0], mask
    )
    assert (filled(whole(mask), mask.shape) >= mask).all()


@given(masks(), masks())
def test_regions(first, second):
    numbers = first.astype(np.int32) - 2 * np.resize(second, first.shape)
    found = dict(regions_of(numbers))
    assert list(found) == np.unique(numbers).tolist()
    for number, region in found.items():
        assert np.array_equal(full(region, numbers.shape), numbers == number)
        assert region.box == region.trimmed().box
