"""An object as polygons, for formats that have no holes.

A hole is joined to its outline by a *seam*, which goes there and back and has no width.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from maviseg.core.objects import Object
from maviseg.core.specks import opencv

_CORNERS_COMPARED = 256  # of each part, to find the shortest seam
_EARLIER_PARTS = 256  # that a part may be joined to
_TOLERANCE = 0.75  # pixels: just over the depth of a staircase's step
_FEWEST_PIXELS_SIMPLIFIED = 100

# For each ring: where on it a seam starts, the ring that this leads to, and where on that.
Seams = dict[int, list[tuple[int, int, int]]]


def _stitched(rings: Sequence[np.ndarray], seams: Seams, root: int) -> np.ndarray:
    """M×3: x, y, and whether a seam ends there. It goes round each ring once."""

    def legs(ring: int, start: int) -> Iterator[np.ndarray | tuple[int, int]]:
        points, done = np.roll(rings[ring], -start, axis=0), 0
        points = np.column_stack([points, np.arange(len(points)) == 0])
        for at, child, entry in sorted(
            ((at - start) % len(points), *rest) for at, *rest in seams.get(ring, ())
        ):
            points[at, 2] = True
            yield from (points[done : at + 1], (child, entry))
            done = at
        yield from (points[done:], points[:1])

    path, waiting = [], [legs(root, 0)]
    while waiting:  # holes can lie deeper, one below another, than Python recurses
        if (leg := next(waiting[-1], None)) is None:
            waiting.pop()
        elif isinstance(leg, tuple):
            waiting.append(legs(*leg))
        else:
            path.append(leg)
    return np.concatenate(path)


def _traced(inside: np.ndarray) -> list[np.ndarray]:
    """A closed path for each piece, through every pixel of its edges. No seam leaves the piece."""
    cv2, padded = opencv(), np.pad(inside, 1)
    contours, _ = cv2.findContours(
        np.ascontiguousarray(padded).view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE
    )
    # A hole is traced the other way round. Higher ones come first, so that seams make no circle.
    holes = [cv2.contourArea(each, True) > 0 for each in contours]
    order = sorted(range(len(contours)), key=lambda n: (holes[n], contours[n][:, 0, 1].min()))
    rings, outlines = [contours[n][:, 0].astype(np.int64) for n in order], holes.count(False)
    seams: Seams = defaultdict(list)
    if len(rings) > outlines:
        places = np.concatenate(rings) @ (len(padded), 1)
        known, firsts = np.unique(places, return_index=True)
        starts = np.cumsum([0, *map(len, rings)])
        for hole in range(outlines, len(rings)):
            x, y = rings[hole][entry := int(rings[hole][:, 1].argmin())]
            top = y + 1 - padded[y::-1, x].argmin()  # straight up, to the next edge
            at = firsts[known.searchsorted(x * len(padded) + top)]
            ring = int(starts.searchsorted(at, "right")) - 1
            seams[ring].append((int(at - starts[ring]), hole, entry))
    return [_stitched(rings, seams, root) - (1, 1, 0) for root in range(outlines)]


def _corners(path: np.ndarray) -> np.ndarray:
    """Of a closed path, the points at which it turns."""
    points = path[(path != np.roll(path, 1, axis=0)).any(1)]
    steps = np.sign(points - np.roll(points, 1, axis=0))
    return points[(steps != np.roll(steps, -1, axis=0)).any(1)]


def exact_outlines(thing: Object) -> list[np.ndarray]:
    """For each piece, M×2 corners (x, y) between the pixels, as COCO's readers fill polygons."""
    doubled = thing.inside.repeat(2, 0).repeat(2, 1)
    return [_corners((path[:, :2] + 1) // 2) + thing.box[:2] for path in _traced(doubled)]


def _simplified(path: np.ndarray, tolerance: float) -> np.ndarray:
    """Douglas and Peucker's method. OpenCV's would move the seams' ends, and cut spurs off."""
    points, kept = path[:, :2].astype(np.float64), path[:, 2].astype(bool)
    while True:
        ends, span = np.flatnonzero(kept), np.minimum(kept.cumsum(), kept.sum() - 1) - 1
        offsets, chords = points - points[ends[span]], np.diff(points[ends], axis=0)[span]
        along = (offsets * chords).sum(1) / np.maximum(np.square(chords).sum(1), 1)
        errors = np.square(offsets - along.clip(0, 1)[:, None] * chords).sum(1)
        worst = np.flatnonzero(
            (errors == np.maximum.reduceat(errors, ends[:-1])[span]) & (errors > tolerance**2)
        )
        if not len(worst):
            return path[kept, :2]
        # Of equals the middle one, or a long zigzag would lose only one corner a turn.
        _, firsts, counts = np.unique(span[worst], return_index=True, return_counts=True)
        kept[worst[firsts + counts // 2]] = True


def _nearest_corners(first: np.ndarray, second: np.ndarray) -> tuple[int, int]:
    """Of very long outlines, nearly the nearest."""
    one, other = (-(-len(each) // _CORNERS_COMPARED) for each in (first, second))
    distances = np.square(first[::one, None] - second[None, ::other]).sum(2)
    row, column = np.unravel_index(distances.argmin(), distances.shape)
    return int(row) * one, int(column) * other


def single_outline(thing: Object) -> np.ndarray:
    """M×2 pixels (x, y). Filled, with the edge itself, they give the object to within a pixel.

    A further part hangs on a seam to the nearest of those before it.
    """
    tolerance = _TOLERANCE if thing.area >= _FEWEST_PIXELS_SIMPLIFIED else 0.01
    parts = [_simplified(path, tolerance)[:-1] for path in _traced(thing.inside)]
    lows, highs = (np.array([end(each, axis=0) for each in parts]) for end in (np.min, np.max))
    seams: Seams = defaultdict(list)
    for part in range(1, len(parts)):
        before = slice(max(part - _EARLIER_PARTS, 0), part)
        gaps = np.maximum(lows[before] - highs[part], lows[part] - highs[before]).clip(0)
        nearest = before.start + int(np.square(gaps).sum(1).argmin())
        at, entry = _nearest_corners(parts[nearest], parts[part])
        seams[nearest].append((at, part, entry))
    outline = _stitched(parts, seams, 0)[:-1, :2]
    if len(outline) < 3:  # a pixel or a straight line, where readers ask for three corners
        outline = outline[[0, -1, -1]]
    return outline + thing.box[:2]
