import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage

import maviseg
from tests.support import clustered


def areas(labels):
    """Of each pixel's piece."""
    found = np.zeros(labels.shape, int)
    for label in np.unique(labels):
        pieces, _ = ndimage.label(labels == label, np.ones((3, 3)))
        found[labels == label] = np.bincount(pieces.ravel())[pieces[labels == label]]
    return found


def test_islands_and_holes_join_their_longest_border():
    clean = np.zeros((20, 30), np.int32)
    clean[:, 15:] = 7
    labels = clean.copy()
    labels[3:5, 3:5], labels[10:12, 20:22] = 7, 0  # an island, and a hole
    labels[15, 14:19], labels[15, 15] = 2, 3  # across the border, with another inside
    clean[15, 14] = 0
    labels[6:9, 6:9] = clean[6:9, 6:9] = 2  # just large enough
    before = labels.copy()
    for min_area in 9, 9 / 600:
        found = maviseg.remove_specks(labels, min_area)
        assert np.array_equal(found, clean) and found.dtype == np.int32
    assert np.array_equal(labels, before)
    assert np.array_equal(maviseg.remove_specks(labels, 0), labels)
    labels[15, 14:19] = 2
    assert (maviseg.remove_specks(labels, 9)[15, 14:19] == 7).all()


@given(
    arrays(np.uint8, st.tuples(*[st.integers(1, 12)] * 2), elements=st.integers(0, 3)),
    st.integers(2, 9),
)
def test_no_small_piece_is_left_and_no_large_one_changes(labels, least):
    found, before = maviseg.remove_specks(labels, least), areas(labels)
    assert np.array_equal(found[before >= least], labels[before >= least])
    assert areas(found).min() >= least or len(np.unique(found)) == 1


def test_a_clicked_piece_stays(photo):
    capture = maviseg.Capture(torch.randn(48, 2), clustered(48, 12), (6, 8), ("x", "y"))
    clicks = {"a": [(5, 5), (80, 30)], "b": [(80, 60), (30, 40)]}
    result = capture.prepare(photo)(clicks=clicks, edges=True).without_specks(0.9)
    for name, points in clicks.items():
        assert all(result.classes[result.labels[y, x]] == name for x, y in points)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"min_area": -1}, "whole number of pixels"),
        ({"min_area": 1.5}, "whole number of pixels"),
        ({"min_area": float("nan")}, "whole number of pixels"),
        ({"labels": np.zeros((2, 2))}, "H×W integers"),
        ({"keep": [(4, 0)]}, "pixels of the picture"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        maviseg.remove_specks(**{"labels": np.zeros((4, 4), int), **arguments})
