"""Where the pixels and the cells lie on the token grid.

Places are fixed-point integers, so every backend finds the same sources and the same shares.
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

FRACTION_BITS = 40
# A share keeps as many bits as float32 has. That also drops the steps' rounding, so a target at a
# source's very centre takes nothing from the next.
SHARE_BITS = 24
# Places must fit int64.
MAX_SIDE = 2**22
_CELLS_PER_TOKEN, _MOST_CELLS = 4, 256
# A box's edge this close to a token's, as a share of the side, differs from it only by rounding.
SNAP = 1e-6

Box = tuple[float, float, float, float]  # left, top, right, bottom
WHOLE_GRID = (0.0, 0.0, 1.0, 1.0)


class Sampling(NamedTuple):
    """Along each axis target i lies at start + i·step, and source j at j << FRACTION_BITS."""

    row_start: int
    row_step: int
    column_start: int
    column_step: int


class ReadoutPlan(NamedTuple):
    size: tuple[int, int]  # height, width
    cells: tuple[int, int]  # never more than the pixels
    logits: bool
    tokens_to_pixels: Sampling
    tokens_to_cells: Sampling
    cells_to_pixels: Sampling


def _cells_along(tokens: int, pixels: int, logits: bool) -> int:
    # Logits keep their fine detail at the pixels. Other scores get there only through the cells.
    fewest = min(tokens, pixels, _MOST_CELLS if logits else tokens)
    return max(fewest, min(_CELLS_PER_TOKEN * tokens, _MOST_CELLS, pixels // 2))


def _spread(origin: Fraction, extent: Fraction, targets: int) -> tuple[int, int]:
    step = extent / targets
    start = origin + (step - 1) / 2
    return math.ceil(start * 2**FRACTION_BITS), math.ceil(step * 2**FRACTION_BITS)


def _sampling(spans: list[tuple[Fraction, Fraction]], targets: tuple[int, int]) -> Sampling:
    return Sampling(*_spread(*spans[0], targets[0]), *_spread(*spans[1], targets[1]))


def _covered(tokens: int, low: float, high: float) -> tuple[slice, tuple[Fraction, Fraction]]:
    """The tokens that the photograph touches, and its origin and extent among those."""
    start, end = (
        Fraction(round(edge) if abs(edge - round(edge)) <= SNAP * tokens else edge)
        for edge in (low * tokens, high * tokens)
    )
    first = min(math.floor(start), tokens - 1)
    return slice(first, max(math.ceil(end), first + 1)), (start - first, end - start)


@functools.lru_cache(maxsize=256)
def plan_readout(
    grid: tuple[int, int], size: tuple[int, int], logits: bool = False, box: Box = WHOLE_GRID
) -> tuple[slice, slice, ReadoutPlan]:
    """The rows and columns of tokens to keep, and the plan for those."""
    (rows, down), (columns, across) = _covered(grid[0], *box[1::2]), _covered(grid[1], *box[::2])
    cells = (
        _cells_along(rows.stop - rows.start, size[0], logits),
        _cells_along(columns.stop - columns.start, size[1], logits),
    )
    whole = [(Fraction(0), Fraction(count)) for count in cells]
    tokens = [down, across]
    samplings = _sampling(tokens, size), _sampling(tokens, cells), _sampling(whole, size)
    return rows, columns, ReadoutPlan(size, cells, logits, *samplings)
