"""One triangle of the distance matrix, a tile at a time, of which only *survivors* are written.

A tile serves its rows and, transposed, its columns. Each keeps its best four of every group of 16.
A survivor is 32 bits: the distance, with the low four replaced by the partner's place in the group.
"""

import triton
import triton.language as tl

from maviseg_kernels.common import INFINITY, image_and_block
from maviseg_kernels.knn_narrow import SCALE
from maviseg_kernels.knn_order import GROUP

KEPT = tl.constexpr(4)
NO_SURVIVOR = tl.constexpr(0x7FFFFFF0)


@triton.jit
def distance_bits(dots: tl.tensor, own: tl.tensor, other: tl.tensor, same: tl.tensor) -> tl.tensor:
    """From products and half norms. It is symmetric in its two tokens, to the bit."""
    both = own + other
    distance = tl.minimum(tl.maximum((both - dots) * (1 / (SCALE * SCALE)), 0.0), 2.0)
    distance = tl.where(tl.minimum(own, other) < 0, 1.0, distance)
    bits = distance.to(tl.int32, bitcast=True) & NO_SURVIVOR
    return tl.where(same | (both == INFINITY), NO_SURVIVOR, bits)


@triton.jit
def _sort_bitonic(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> tuple[tl.tensor, ...]:
    a, b, c, d = tl.minimum(a, c), tl.minimum(b, d), tl.maximum(a, c), tl.maximum(b, d)
    return tl.minimum(a, b), tl.maximum(a, b), tl.minimum(c, d), tl.maximum(c, d)


@triton.jit
def _merge_halves(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> tuple[tl.tensor, ...]:
    """The last axis holds two sorted lists of four. Returns the best four of both, sorted."""
    a0, a1 = tl.split(a)
    b0, b1 = tl.split(b)
    c0, c1 = tl.split(c)
    d0, d1 = tl.split(d)
    return _sort_bitonic(
        tl.minimum(a0, d1), tl.minimum(b0, c1), tl.minimum(c0, b1), tl.minimum(d0, a1)
    )


@triton.jit
def _best_of_groups(bits: tl.tensor) -> tl.tensor:
    """A sorting network that runs between tensors, element by element, and so needs no shuffle."""
    SIDE: tl.constexpr = bits.shape[0]
    keys = bits | (tl.arange(0, SIDE) % GROUP)[None, :]
    left, right = tl.split(tl.reshape(keys, (SIDE, SIDE // GROUP, 2, 2, 2, 2)))
    a, d = tl.split(tl.minimum(left, right))
    b, c = tl.split(tl.maximum(left, right))
    a, b, c, d = _sort_bitonic(a, b, c, d)
    a, b, c, d = _merge_halves(a, b, c, d)
    a, b, c, d = _merge_halves(a, b, c, d)
    return tl.reshape(tl.join(tl.join(a, c), tl.join(b, d)), (SIDE, SIDE // GROUP * KEPT))


@triton.jit
def partner_band(band: tl.tensor, turn: tl.int32, bands: tl.tensor) -> tl.tensor:
    """A round-robin: in each turn bands meet in pairs, and over all turns every pair meets once."""
    return (turn + bands - band) % bands


@triton.jit(do_not_specialize=["blocks", "band_blocks", "depth_blocks", "turn"])
def knn_distances_kernel(
    values: tl.tensor,
    half_norms: tl.tensor,
    survivors: tl.tensor,
    blocks: tl.int32,
    band_blocks: tl.int32,
    depth_blocks: tl.int32,
    turn: tl.int32,
    SIDE: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    image, row_block = image_and_block(blocks)
    band = partner_band(row_block // band_blocks, turn, tl.cdiv(blocks, band_blocks))
    column_block = band * band_blocks + tl.program_id(1)
    if column_block < row_block or column_block >= blocks:
        return
    first_row, first_column = (
        (image * blocks + row_block) * SIDE,
        (image * blocks + column_block) * SIDE,
    )
    lanes, k, depth = tl.arange(0, SIDE), tl.arange(0, DEPTH), depth_blocks * DEPTH

    # The 64-bit part of each address is a scalar, which leaves the tiles' offsets in 32 bits.
    own, other = values + first_row * depth, values + first_column * depth
    dots = tl.zeros((SIDE, SIDE), tl.float32)
    for step in range(depth_blocks):
        a = tl.load(own + step * DEPTH + (lanes[:, None] * depth + k[None, :]))
        b = tl.load(other + step * DEPTH + (lanes[None, :] * depth + k[:, None]))
        dots = tl.dot(a, b, dots)

    bits = distance_bits(
        dots,
        tl.load(half_norms + first_row + lanes)[:, None],
        tl.load(half_norms + first_column + lanes)[None, :],
        lanes[:, None] == lanes[None, :] + (column_block - row_block) * SIDE,
    )
    SHARE: tl.constexpr = SIDE // GROUP * KEPT
    slots = lanes[:, None] * (band_blocks * SHARE) + tl.arange(0, SHARE)[None, :]
    for_rows = survivors + (first_row * band_blocks + column_block % band_blocks) * SHARE
    tl.store(for_rows + slots, _best_of_groups(bits))
    for_columns = survivors + (first_column * band_blocks + row_block % band_blocks) * SHARE
    if column_block != row_block:
        tl.store(for_columns + slots, _best_of_groups(tl.trans(bits)))
