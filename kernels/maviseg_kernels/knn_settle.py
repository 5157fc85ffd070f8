"""Settles near ties for the last place from the input, and writes the neighbour lists.

Only the last place decides whether an edge exists, and rounding to float16 can swap two tokens
there. Those within the rounding's reach of the boundary are measured again in float64.
"""

import triton
import triton.language as tl

from maviseg_kernels import tiles
from maviseg_kernels.common import INFINITY, image_and_block, mean_over_steps
from maviseg_kernels.knn_narrow import SCALE
from maviseg_kernels.knn_order import token_at
from maviseg_kernels.knn_select import NO_KEY, TOKEN_BITS, key_distance

_RANKS = tl.constexpr(tiles.SETTLED_RANKS)
_TOKEN_MASK = tl.constexpr((1 << TOKEN_BITS.value) - 1)
# Exact keys run from 0 to 2^62 plus a token, at a cosine of −1.
_BEFORE_EVERY_KEY, _AFTER_EVERY_KEY = tl.constexpr(-1), tl.constexpr(2**63 - 1)
# Rounding moves ½‖a − b‖² by a random amount. Its deviation is 3e-4·‖a − b‖·extent if the rows
# differ only in their largest channel, and about a quarter of that on Gaussian rows.
ROUNDING = tl.constexpr(7.5e-4)
# Of the summed magnitudes: the float32 additions, and the four bits that a survivor gives up.
SUMMING = tl.constexpr(2.0**-18)


@triton.jit
def _inverse_peak(peaks: tl.tensor, token: tl.tensor) -> tl.tensor:
    peak = tl.load(peaks + token)
    return tl.where(peak > 0, 1 / tl.maximum(peak, 1e-300), 0.0)


@triton.jit
def _exact_key(dot: tl.tensor, norms: tl.tensor, token: tl.tensor) -> tl.tensor:
    """Rounded at 2^-40, so that true ties stay ties whatever the order of their sums."""
    cosine = tl.where(norms > 0, dot / tl.sqrt(norms), 0.0)
    return ((1 - cosine) * 2.0**40 + 0.5).to(tl.int64) << TOKEN_BITS | token


@triton.jit
def _first_of(doubtful: tl.tensor, partners: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """One doubtful partner a row, or token 0 where there is none; and its place in the window."""
    partner = tl.max(tl.where(doubtful, partners, 0), 1, keep_dims=True)
    return partner, doubtful & (partners == partner)


@triton.jit(do_not_specialize=["tokens", "positions", "neighbors"])
def knn_settle_kernel(  # type: ignore[no-untyped-def]
    features: tl.tensor,
    extents: tl.tensor,
    peaks: tl.tensor,
    half_norms: tl.tensor,
    lists: tl.tensor,
    distances: tl.tensor,
    indices: tl.tensor,
    tokens: tl.int32,
    positions: tl.int32,
    neighbors: tl.int32,
    steps,  # noqa: ANN001 (an annotation would stop Triton from specialising these)
    channels,  # noqa: ANN001
    image_stride,  # noqa: ANN001
    step_stride,  # noqa: ANN001
    token_stride,  # noqa: ANN001
    channel_stride,  # noqa: ANN001
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    image, block = image_and_block(positions // ROWS)
    position = block * ROWS + tl.arange(0, ROWS)[:, None]
    row, token = image * positions + position, token_at(position, positions)
    real = token < tokens
    token = tl.where(real, token, 0).to(tl.int64)
    features += image * image_stride
    peaks += image * tokens
    lists += row * WIDTH

    ranks = neighbors - _RANKS + tl.arange(0, 2 * _RANKS)[None, :]
    window = tl.load(lists + ranks, real & (ranks >= 0), other=NO_KEY)
    distance, partners = key_distance(window), window & _TOKEN_MASK
    inside = (ranks < neighbors) & (window < NO_KEY)
    last = tl.max(tl.where(inside, distance, 0.0), 1, keep_dims=True)
    runner_up = tl.min(tl.where(inside, INFINITY, distance), 1, keep_dims=True)
    extent = tl.load(extents + row)
    magnitudes = tl.load(half_norms + row) * (2 / (SCALE * SCALE)) + last
    tolerance = ROUNDING * tl.sqrt(2 * last) * extent + SUMMING * magnitudes
    doubtful = tl.where(inside, runner_up - distance, distance - last) <= tolerance
    doubtful &= (window < NO_KEY) & (extent >= 0) & (runner_up > 0)
    order = tl.where(inside, _BEFORE_EVERY_KEY, _AFTER_EVERY_KEY).to(tl.int64)

    # Doubts come in pairs at least, and two at a time share the loads of the token's own row.
    own_scale = _inverse_peak(peaks, token)
    while tl.max(doubtful.to(tl.int32)) > 0:
        first, first_place = _first_of(doubtful, partners)
        second, second_place = _first_of(doubtful & ~first_place, partners)
        doubtful &= ~(first_place | second_place)
        first_scale, second_scale = _inverse_peak(peaks, first), _inverse_peak(peaks, second)
        uu = tl.zeros((ROWS, CHANNELS), tl.float64)
        uv, vv, uw, ww = uu, uu, uu, uu
        for start in range(0, channels, CHANNELS):
            k = start + tl.arange(0, CHANNELS)[None, :]
            at, mask = features + k.to(tl.int64) * channel_stride, real & (k < channels)
            u = mean_over_steps(at + token * token_stride, mask, steps, step_stride, tl.float64)
            v = mean_over_steps(at + first * token_stride, mask, steps, step_stride, tl.float64)
            w = mean_over_steps(at + second * token_stride, mask, steps, step_stride, tl.float64)
            u, v, w = u * own_scale, v * first_scale, w * second_scale
            uu, uv, vv, uw, ww = uu + u * u, uv + u * v, vv + v * v, uw + u * w, ww + w * w
        own = tl.sum(uu, 1, keep_dims=True)
        key = _exact_key(tl.sum(uv, 1, keep_dims=True), own * tl.sum(vv, 1, keep_dims=True), first)
        order = tl.where(first_place, key, order)
        key = _exact_key(tl.sum(uw, 1, keep_dims=True), own * tl.sum(ww, 1, keep_dims=True), second)
        order = tl.where(second_place, key, order)

    # The winners keep their order and their distances, so the list stays sorted.
    ahead = tl.sum((order[:, None, :] < order[:, :, None]).to(tl.int32), 2)
    kept = real & (ahead < tl.minimum(neighbors, _RANKS))
    certain = tl.maximum(neighbors - _RANKS, 0)
    out = (image * tokens + token) * neighbors
    slots = out + certain + tl.cumsum(kept.to(tl.int32), 1) - 1
    tl.store(distances + slots, distance, kept)
    tl.store(indices + slots, partners, kept)
    leading = tl.arange(0, WIDTH)[None, :]
    keys = tl.load(lists + leading)
    tl.store(distances + out + leading, key_distance(keys), real & (leading < certain))
    tl.store(indices + out + leading, keys & _TOKEN_MASK, real & (leading < certain))
