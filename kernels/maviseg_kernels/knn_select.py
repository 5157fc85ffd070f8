"""Merges a row's survivors from one band into its sorted list of nearest tokens.

A list holds 64-bit keys, the distance above the token, so one comparison orders by distance and
gives ties to the lower token. A group whose four survivors all enter the list may hide a fifth.
Such a group is measured again here, which makes the selection exact.
"""

import triton
import triton.language as tl

from maviseg_kernels.bitonic import smallest_half, sort_descending
from maviseg_kernels.common import image_and_block
from maviseg_kernels.knn_distances import KEPT, NO_SURVIVOR, distance_bits, partner_band
from maviseg_kernels.knn_order import GROUP, token_at

TOKEN_BITS = tl.constexpr(21)
_PAST_TOKENS = tl.constexpr(1 << TOKEN_BITS.value)
NO_KEY = tl.constexpr(NO_SURVIVOR.value // GROUP.value << TOKEN_BITS.value)


@triton.jit
def _key(survivor: tl.tensor, group: tl.tensor, positions: tl.int32) -> tl.tensor:
    token = token_at(group * GROUP + (survivor & (GROUP - 1)), positions)
    return tl.minimum((survivor >> 4).to(tl.int64) << TOKEN_BITS | token, NO_KEY)


@triton.jit
def key_distance(key: tl.tensor) -> tl.tensor:
    """Infinite for NO_KEY."""
    bits = ((key >> TOKEN_BITS) << 4).to(tl.int32)
    return tl.minimum(bits, 0x7F800000).to(tl.float32, bitcast=True)


@triton.jit
def _count(chosen: tl.tensor) -> tl.tensor:
    return tl.sum(chosen.to(tl.int32), 1, keep_dims=True)


@triton.jit
def _last_wanted(best: tl.tensor, wanted: tl.int32) -> tl.tensor:
    ranks = tl.arange(0, best.shape[1])[None, :]
    return tl.max(tl.where(ranks < wanted, best, 0), 1, keep_dims=True)


@triton.jit
def _newcomer(survivor: tl.tensor, group: tl.tensor) -> tl.tensor:
    """What its key is made from. That takes a division, so it waits until few are left."""
    return survivor.to(tl.int64) << 32 | group


@triton.jit
def _merge(best: tl.tensor, packed: tl.tensor, count: tl.tensor, positions: tl.int32) -> tl.tensor:
    """The best of a sorted list and of `count` newcomers that this program has just stored."""
    ranks = tl.arange(0, best.shape[1])[None, :]
    tl.debug_barrier()
    newcomers = tl.load(packed + ranks, ranks < count, other=NO_SURVIVOR << 32)
    tl.debug_barrier()
    keys = _key((newcomers >> 32).to(tl.int32), newcomers.to(tl.int32), positions)
    return smallest_half(best, sort_descending(keys))


@triton.jit
def _threshold(
    values: tl.tensor, limit: tl.tensor, least: tl.int32, MOST: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Bisects for a bound with `least` to MOST values under it, and says how many there are.

    There are fewer if `limit` has fewer, and more if the last of them tie.
    """
    count = _count(values < limit)
    low = tl.min(values, 1, keep_dims=True)
    high = tl.minimum(tl.max(tl.where(values < limit, values, 0), 1, keep_dims=True) + 1, limit)
    crowded = tl.max(tl.where(high - low > 1, count, 0)) > MOST
    while crowded:
        middle = (low + high) >> 1
        below = _count(values < middle)
        enough = (below >= least) & (count > MOST)
        low, high = tl.where(enough, low, middle), tl.where(enough, middle, high)
        count = tl.where(enough, below, count)
        crowded = tl.max(tl.where(high - low > 1, count, 0)) > MOST
    return high, count


@triton.jit
def _measure_group(
    values: tl.tensor,
    half_norms: tl.tensor,
    position: tl.tensor,
    group: tl.tensor,
    depth_blocks: tl.int32,
    DEPTH: tl.constexpr,
) -> tl.tensor:
    """All of one group for each row. It uses `tl.dot`, to match the tiles to the bit."""
    ROWS: tl.constexpr = position.shape[0]
    member, k = tl.arange(0, GROUP)[None, :], tl.arange(0, DEPTH)
    partner, depth = group * GROUP + member, depth_blocks.to(tl.int64) * DEPTH
    if ROWS == 1:  # a plain product, which every target compiles well
        others = values + (group * GROUP + tl.arange(0, GROUP)[:, None]) * depth + k[None, :]
        own = values + position * depth + k[:, None]
        dots = tl.zeros((GROUP, GROUP), tl.float32)
    else:
        others = values + (partner * depth)[:, :, None] + k[None, None, :]
        own = values + (position * depth)[:, :, None] + k[None, :, None]
        dots = tl.zeros((ROWS, GROUP, GROUP), tl.float32)
    for step in range(depth_blocks):
        # Every column of the right-hand operand is the row itself.
        repeated, _ = tl.broadcast(tl.load(own + step * DEPTH), tl.arange(0, GROUP))
        dots = tl.dot(tl.load(others + step * DEPTH), repeated, dots)
    dots = tl.reshape(dots, (ROWS, GROUP, GROUP))
    own_norm, other_norms = tl.load(half_norms + position), tl.load(half_norms + partner)
    return distance_bits(tl.max(dots, 2), own_norm, other_norms, partner == position) | member


@triton.jit
def _hidden(survivors: tl.tensor, group: tl.tensor) -> tl.tensor:
    """Which members of a group are not among its survivors."""
    kept = tl.load(survivors + group * KEPT + tl.arange(0, KEPT)[None, :]) & (GROUP - 1)
    return (tl.sum(1 << kept, 1, keep_dims=True) >> tl.arange(0, GROUP)[None, :]) & 1 == 0


@triton.jit(do_not_specialize=["positions", "band_groups", "depth_blocks", "turn", "wanted"])
def knn_select_kernel(
    values: tl.tensor,
    half_norms: tl.tensor,
    survivors: tl.tensor,
    lists: tl.tensor,
    positions: tl.int32,
    band_groups: tl.int32,
    depth_blocks: tl.int32,
    turn: tl.int32,
    wanted: tl.int32,
    GROUPS: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    """Afterwards the first `wanted` keys of each list are the best of all the bands met so far."""
    image, block = image_and_block(positions // ROWS)
    position = block * ROWS + tl.arange(0, ROWS)[:, None]
    values += image * positions * depth_blocks * DEPTH
    half_norms += image * positions
    survivors += (image * positions + position) * band_groups * KEPT
    lists += (image * positions + position) * WIDTH
    groups = positions // GROUP
    band = partner_band(block * ROWS // GROUP // band_groups, turn, tl.cdiv(groups, band_groups))
    first_group = band * band_groups
    present = tl.minimum(band_groups, groups - first_group)

    ranks, slot = tl.arange(0, WIDTH)[None, :], tl.arange(0, GROUPS * KEPT)[None, :]
    best = tl.load(lists + ranks, ranks < turn * WIDTH, other=NO_KEY)
    met = tl.load(survivors + slot, slot < present * KEPT, other=NO_SURVIVOR)
    # Distances alone nearly always decide, and are half as wide as keys.
    reach = tl.minimum((_last_wanted(best, wanted) >> TOKEN_BITS) + 1, NO_SURVIVOR >> 4)
    reach, filled = _threshold(met >> 4, reach.to(tl.int32), wanted, WIDTH)
    chosen, bound = met >> 4 < reach, reach.to(tl.int64) << TOKEN_BITS
    if tl.max(filled) > WIDTH:
        token = token_at((first_group + slot // KEPT) * GROUP + (met & (GROUP - 1)), positions)
        order = tl.where(met >> 4 < reach - 1, 0, tl.where(chosen, token + 1, _PAST_TOKENS))
        last, filled = _threshold(
            order, tl.full(reach.shape, _PAST_TOKENS, tl.int32), wanted, WIDTH
        )
        chosen, bound = order < last, bound - _PAST_TOKENS + last - 1
    # The list's own memory serves to pack the newcomers, since `best` is held in registers.
    tl.debug_barrier()
    places = lists + (tl.cumsum(chosen.to(tl.int32), 1) - 1)
    tl.store(places, _newcomer(met, first_group + slot // KEPT), chosen)

    group = tl.arange(0, GROUPS)[None, :]
    fourths = tl.load(survivors + group * KEPT + KEPT - 1, group < present, other=NO_SURVIVOR)
    fourths = _key(fourths, first_group + group, positions)
    # One loop makes the first merge and the later ones, since each copy takes seconds to compile.
    # It is counted, because Triton 3.4 fails to compile a while loop that carries these tensors.
    for _ in range(1 + tl.cdiv(tl.max(_count(fourths < bound)), WIDTH // GROUP)):
        if tl.max(filled) > 0:
            best = _merge(best, lists, filled, positions)
        limit = tl.minimum(_last_wanted(best, wanted), bound)
        rescans = tl.minimum(tl.max(_count(fourths < limit)), WIDTH // GROUP)
        for rescan in range(rescans):
            fourth = tl.min(fourths, 1, keep_dims=True)
            suspect = tl.min(tl.where(fourths == fourth, group, GROUPS), 1, keep_dims=True)
            fourths = tl.where(fourths == fourth, NO_KEY, fourths)
            found = _measure_group(
                values, half_norms, position, first_group + suspect, depth_blocks, DEPTH
            )
            found = tl.where(_hidden(survivors, suspect) & (fourth < limit), found, NO_SURVIVOR)
            tl.store(
                lists + rescan * GROUP + tl.arange(0, GROUP)[None, :],
                _newcomer(found, first_group + suspect),
            )
        filled = tl.full(filled.shape, GROUP, tl.int32) * rescans
    tl.store(lists + ranks, best)
