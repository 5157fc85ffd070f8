"""A piece of a mask as one polygon, for formats that have no holes."""

import numpy as np

from maviseg.core.specks import Piece, opencv

_ALONG_A_SEAM = 2**20  # pairs of corners that are compared at once


def _nearest_corners(first: np.ndarray, second: np.ndarray) -> tuple[int, int]:
    """Of very long outlines, nearly the nearest."""
    step = max(len(first) * len(second) // _ALONG_A_SEAM, 1)
    distances = np.square(first[:, None] - second[None, ::step]).sum(2)
    one, other = np.unravel_index(distances.argmin(), distances.shape)
    return int(one), int(other) * step


def outline_of(piece: Piece) -> np.ndarray:
    """M×2 pixels (x, y) along its edge. Filled, with the edge itself, they give the piece.

    Each hole, and each further part, is joined on by a seam that goes there and back.
    """
    cv2 = opencv()
    padded = np.pad(piece.inside, 1).view(np.uint8)
    contours, _ = cv2.findContours(padded, cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE)
    # The longest first, then each by its nearest corner: such a seam seldom leaves the piece.
    outline, *others = sorted(
        (each[:, 0].astype(np.int64) for each in contours), key=len, reverse=True
    )
    for ring in others:
        here, there = _nearest_corners(outline, ring)
        loop = np.roll(ring, -there, axis=0)
        outline = np.concatenate([outline[: here + 1], loop, loop[:1], outline[here:]])
    if len(outline) < 3:  # a pixel or a straight line, where readers ask for three corners
        outline = outline[[0, -1, -1]]
    return outline + np.array([piece.left - 1, piece.top - 1])
