"""Cosine distance fused with a streaming top-κ. Nothing of size N×N is ever written.

A key is a distance's bits above a column's index, so one integer comparison orders by distance and
breaks ties to the lower index. The lists come out sorted, which makes the self-tuning bandwidth
their m-th entry.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from maviseg_kernels import tiles
from maviseg_kernels.bitonic import smallest_half, sort_descending
from maviseg_kernels.narrowing import SCALE, NarrowRows

# Above any real key, and the sum of two cannot overflow.
_NO_KEY = tl.constexpr((1 << 62) - 1)
# Keys hold half the distance, at most 1.0, whose bits are under 2^30.
_KEY_SCALE = tl.constexpr(0.5 / SCALE.value**2)
# Below this share of the squared norms a distance is the sum's rounding noise, and is taken as 0
# so that duplicates tie.
_NOISE_FLOOR = tl.constexpr(2.0**-17)
_INTERPRETER_PROCESSORS = 4


@triton.jit
def _keep_nearest(
    best: tl.tensor,
    dots: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    half_norms: tl.tensor,
    tokens: tl.tensor,
) -> tl.tensor:
    own_norms = tl.load(half_norms + rows)[:, None]
    other_norms = tl.load(half_norms + columns)[None, :]
    both = own_norms + other_norms
    half_distance = tl.minimum((both - dots) * _KEY_SCALE, 1.0)
    half_distance = tl.where(both - dots > both * _NOISE_FLOOR, half_distance, 0.0)
    half_distance = tl.where((own_norms < 0) | (other_norms < 0), 0.5, half_distance)
    keys = (half_distance.to(tl.int32, bitcast=True).to(tl.int64) << 32) | columns[None, :]
    allowed = (columns[None, :] < tokens) & (columns[None, :] != rows[:, None])
    keys = tl.where(allowed, keys, _NO_KEY)
    if tl.max((tl.min(keys, 1) < tl.max(best, 1)).to(tl.int32)) != 0:
        best = smallest_half(best, sort_descending(keys))
    return best


@triton.jit(do_not_specialize=["tokens", "depth_blocks"])
def search_kernel(
    values: tl.tensor,
    half_norms: tl.tensor,
    partial_keys: tl.tensor,
    tokens: tl.int32,
    depth_blocks: tl.int32,
    ROWS: tl.constexpr,
    KEEP: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    split, splits = tl.program_id(1), tl.num_programs(1)
    # The tile's halves are merged in turn: a whole one's sort would spill registers.
    HALF: tl.constexpr = ROWS // 2
    rows = tl.program_id(0) * ROWS + tl.arange(0, HALF)
    depth = depth_blocks * DEPTH
    k = tl.arange(0, DEPTH)
    # The 64-bit part of each address is a scalar, which leaves the tiles' offsets in 32 bits.
    own = values + tl.program_id(0).to(tl.int64) * ROWS * depth
    own_offsets = tl.arange(0, ROWS)[:, None] * depth + k[None, :]
    other_offsets = tl.arange(0, KEEP)[None, :] * depth + k[:, None]

    upper = tl.full((HALF, KEEP), _NO_KEY, tl.int64)
    lower = tl.full((HALF, KEEP), _NO_KEY, tl.int64)
    column_tiles = tl.cdiv(tokens, KEEP)
    for visit in range(split, column_tiles, splits):
        # Starting at the diagonal meets the likeliest neighbours first, so later tiles are skipped.
        first_column = (visit + tl.program_id(0) * ROWS // KEEP) % column_tiles * KEEP
        other = values + first_column.to(tl.int64) * depth
        dots = tl.zeros((ROWS, KEEP), tl.float32)
        for block in range(depth_blocks):
            a = tl.load(own + block * DEPTH + own_offsets)
            b = tl.load(other + block * DEPTH + other_offsets)
            dots = tl.dot(a, b, dots)

        columns = first_column + tl.arange(0, KEEP)
        upper_dots, lower_dots = tl.split(tl.permute(tl.reshape(dots, (2, HALF, KEEP)), (1, 2, 0)))
        upper = _keep_nearest(upper, upper_dots, rows, columns, half_norms, tokens)
        lower = _keep_nearest(lower, lower_dots, rows + HALF, columns, half_norms, tokens)

    slots = (rows.to(tl.int64)[:, None] * splits + split) * KEEP + tl.arange(0, KEEP)[None, :]
    tl.store(partial_keys + slots, upper, rows[:, None] < tokens)
    tl.store(partial_keys + slots + HALF * splits * KEEP, lower, rows[:, None] + HALF < tokens)


@triton.jit(do_not_specialize=["tokens", "splits", "neighbors"])
def merge_kernel(
    partial_keys: tl.tensor,
    distances: tl.tensor,
    indices: tl.tensor,
    tokens: tl.int32,
    splits: tl.int32,
    neighbors: tl.int32,
    ROWS: tl.constexpr,
    KEEP: tl.constexpr,
) -> None:
    rows = (tl.program_id(0) * ROWS + tl.arange(0, ROWS)).to(tl.int64)[:, None]
    ranks = tl.arange(0, KEEP)[None, :]
    lists = partial_keys + rows * splits * KEEP
    best = tl.load(lists + ranks, rows < tokens, other=_NO_KEY)
    for split in range(1, splits):
        backwards = tl.load(lists + split * KEEP + (KEEP - 1 - ranks), rows < tokens, other=_NO_KEY)
        best = smallest_half(best, backwards)
    wanted = (rows < tokens) & (ranks < neighbors)
    half_distance = (best >> 32).to(tl.int32).to(tl.float32, bitcast=True)
    tl.store(distances + rows * neighbors + ranks, 2 * half_distance, wanted)
    tl.store(indices + rows * neighbors + ranks, best & 0x7FFFFFFF, wanted)


def _processors(device: torch.device) -> int:
    if device.type != "cuda":
        return _INTERPRETER_PROCESSORS
    return torch.cuda.get_device_properties(device).multi_processor_count


def find_neighbors(
    rows: NarrowRows, neighbors: int, splits: int | None = None
) -> tuple[Tensor, Tensor]:
    """Sorted distances and indices, for 0 ≤ neighbors < tokens."""
    tokens = rows.tokens
    distances = rows.half_norms.new_empty((tokens, neighbors))
    indices = distances.new_empty((tokens, neighbors), dtype=torch.int64)
    if neighbors == 0:
        return distances, indices
    keep = tiles.keys_kept(neighbors)
    tile, merge = tiles.SEARCH[keep], tiles.MERGE[keep]
    row_blocks = triton.cdiv(tokens, tile.ROWS)
    if splits is None:
        processors = _processors(distances.device)
        splits = tiles.column_splits(row_blocks, triton.cdiv(tokens, keep), processors)
    partial_keys = indices.new_empty((tokens, splits, keep))
    search_kernel[(row_blocks, splits)](
        rows.values,
        rows.half_norms,
        partial_keys,
        tokens,
        rows.values.shape[1] // tile.DEPTH,
        **tile.launch_options(),
    )
    merge_kernel[(triton.cdiv(tokens, merge.ROWS),)](
        partial_keys, distances, indices, tokens, splits, neighbors, **merge.launch_options()
    )
    return distances, indices
