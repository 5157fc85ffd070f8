"""COCO's run lengths, which go down the columns, to and from an object's own box.

pycocotools does these two only at the photograph's full size, and checks no string's length.
"""

from typing import Any

import numpy as np

from maviseg.common import extras
from maviseg.core.objects import Object


def pycocotools() -> Any:
    extras.require("export", "pycocotools")
    from pycocotools import mask

    return mask


def _uncompressed(text: str | bytes) -> np.ndarray:
    """A letter has five bits of a signed number, and one that says that more follow."""
    letters = np.frombuffer(text.encode() if isinstance(text, str) else text, np.uint8)
    codes = letters.astype(np.int64) - ord("0")
    if not len(codes) or codes.min() < 0 or codes.max() > 63 or codes[-1] & 32:
        return np.zeros(1, np.int64)  # which fits no picture
    lasts = np.flatnonzero(codes & 32 == 0)
    lengths = np.diff(lasts, prepend=-1)
    shifts = 5 * (np.arange(len(codes)) - (lasts - lengths + 1).repeat(lengths))
    counts = np.add.reduceat((codes & 31) << shifts, lasts - lengths + 1)
    counts -= (codes[lasts] & 16) << (shifts[lasts] + 1)
    # From the fourth on, each is stored less the one two before it.
    counts[1::2], counts[2::2] = counts[1::2].cumsum(), counts[2::2].cumsum()
    return counts


def decoded(counts: Any, shape: tuple[int, int]) -> Object | None:
    """From a string or a list. It has no name yet, and is None if it has no pixel."""
    height, width = shape
    runs = _uncompressed(counts) if isinstance(counts, str | bytes) else np.array(counts, np.int64)
    if runs.sum() != height * width or not 0 <= runs.min() <= runs.max() <= height * width:
        raise ValueError(f"a region's run lengths don't fit a picture of {width}×{height}")
    lengths = runs[1::2][runs[1::2] > 0]
    if not len(lengths):
        return None
    columns, rows = np.divmod(runs.cumsum()[1::2][runs[1::2] > 0] - lengths, height)
    # A run that goes on into the next column makes the box as tall as the picture.
    bottom = int((rows + lengths).max())
    top, bottom = (int(rows.min()), bottom) if bottom <= height else (0, height)
    starts = (columns - columns[0]) * (bottom - top) + rows - top
    edges = np.stack([starts, starts + lengths], axis=1).ravel()
    size = -(-edges[-1] // (bottom - top)) * (bottom - top)
    inside = (np.arange(len(edges) + 1) % 2 == 1).repeat(np.diff(edges, prepend=0, append=size))
    return Object("", int(columns[0]), top, inside.reshape(-1, bottom - top).T)


def encoded(thing: Object, shape: tuple[int, int]) -> dict[str, Any]:
    height, width = shape
    columns, rows = np.nonzero(np.diff(thing.inside.T, axis=1, prepend=False, append=False))
    edges = (columns + thing.left) * height + rows + thing.top
    places, times = np.unique(edges, return_counts=True)  # twice where a run goes on in the next
    counts = np.diff(
        places[(times == 1) & (places < height * width)], prepend=0, append=height * width
    )
    runs = pycocotools().frPyObjects({"size": [height, width], "counts": counts.tolist()}, *shape)
    return {"size": [height, width], "counts": runs["counts"].decode("ascii")}
