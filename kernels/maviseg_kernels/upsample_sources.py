"""How a column of cells or pixels reads what lies around it."""

import triton
import triton.language as tl

# As in maviseg/backends/edge_filter.py and sampling.py, which explain them.
CONTENDERS = tl.constexpr(4)
LOWEST = tl.constexpr(-1e30)
JUST_UNDER_ONE = tl.constexpr(1 - 2.0**-22)
FRACTION_BITS = tl.constexpr(40)
SHARE_BITS = tl.constexpr(24)
SHARE_MASK = tl.constexpr(2**SHARE_BITS.value - 1)
SHARE_UNIT = tl.constexpr(2.0**-SHARE_BITS.value)

SIZES = ["concepts", "rows", "columns", "height", "width"]
SAMPLING = ["row_start", "row_step", "column_start", "column_step"]
STRIDES = ["image_stride", "row_stride", "pixel_stride", "colour_stride"]


@triton.jit
def _tap(
    target: tl.tensor, start: tl.int64, step: tl.int64, sources: tl.int32, far: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The nearer source along one axis, or where `far` the next, with its bilinear share."""
    last = (sources - 1).to(tl.int64) << FRACTION_BITS
    place = tl.minimum(tl.maximum(start + target.to(tl.int64) * step, 0), last)
    fraction = (place >> (FRACTION_BITS - SHARE_BITS)) & SHARE_MASK
    share = fraction.to(tl.int32).to(tl.float32) * SHARE_UNIT
    source = tl.minimum((place >> FRACTION_BITS).to(tl.int32) + far, sources - 1)
    return source, tl.where(far == 1, share, 1 - share)


@triton.jit
def corners(
    y: tl.tensor,
    x: tl.tensor,
    rows: tl.int32,
    columns: tl.int32,
    row_start: tl.int64,
    row_step: tl.int64,
    column_start: tl.int64,
    column_step: tl.int64,
) -> tuple[tl.tensor, tl.tensor]:
    """Each target's four sources in a plane of rows × columns, and their shares."""
    corner = tl.arange(0, 4)[None, :]
    row, down = _tap(y, row_start, row_step, rows, corner // 2)
    column, across = _tap(x, column_start, column_step, columns, corner % 2)
    return row * columns + column, down * across


@triton.jit
def load_scores(pointers: tl.tensor) -> tl.tensor:
    scores = tl.load(pointers)
    return tl.where(scores > LOWEST, scores, LOWEST)


@triton.jit
def likeness(squared_distance: tl.tensor, contrast: tl.float32) -> tl.tensor:
    root = 1 + squared_distance / (contrast * contrast)
    return 1 / (root * root)


@triton.jit
def votes_for(k: tl.tensor, contenders: tl.tensor, votes: tl.tensor) -> tl.tensor:
    """From targets × cells × slots arrays, the sum of the votes for each target's class k."""
    return tl.sum(tl.sum(tl.where(contenders == k[:, :, None], votes, 0.0), 2), 1, keep_dims=True)
