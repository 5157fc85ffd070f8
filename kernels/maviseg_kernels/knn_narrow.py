"""Timestep mean, finiteness check, normalisation, centring and narrowing to float16.

Real neighbours lie as close as δ = 1e-3, which 1 − dot in float16 cannot resolve. So the unit rows
are centred before they are rounded, and distances are ½‖a − b‖² between the rounded rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import triton
import triton.language as tl

from maviseg_kernels import tiles
from maviseg_kernels.common import (
    INFINITY,
    image_and_block,
    magnitude,
    mean_over_steps,
    report,
)
from maviseg_kernels.knn_order import token_at
from maviseg_kernels.launching import Array, launch

# Centred entries lie within ±2. This lifts the small ones clear of float16's subnormals.
SCALE = tl.constexpr(8192.0)


class NarrowRows(NamedTuple):
    values: Array  # batch × positions × depth float16: (unit − centre) · SCALE, padded with zeros
    extents: Array  # batch × positions: each row's largest magnitude; −1 if it has no direction
    peaks: Array  # batch × tokens float64: each input row's largest magnitude, or 0
    centres: Array  # batch × depth


@triton.jit(do_not_specialize=["tokens", "positions", "depth_blocks"])
def knn_narrow_kernel(  # type: ignore[no-untyped-def]
    features: tl.tensor,
    values: tl.tensor,
    extents: tl.tensor,
    peaks: tl.tensor,
    centres: tl.tensor,
    fault: tl.tensor,
    tokens: tl.int32,
    positions: tl.int32,
    depth_blocks: tl.int32,
    steps,  # noqa: ANN001 (an annotation would stop Triton from specialising these)
    channels,  # noqa: ANN001
    image_stride,  # noqa: ANN001
    step_stride,  # noqa: ANN001
    token_stride,  # noqa: ANN001
    channel_stride,  # noqa: ANN001
    CENTRING: tl.constexpr,
    MULTIPLE: tl.constexpr,
    ROWS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    """With CENTRING, one program an image writes the mean of ROWS rows, which the others subtract.

    Any centre gives the same distances, so a few rows serve.
    """
    image, block = image_and_block(positions // ROWS)
    position = block * ROWS + tl.arange(0, ROWS)[:, None]
    sampled = (position * (tokens // ROWS | 1)) % tokens  # odd steps stay off one image column
    token = sampled if CENTRING else token_at(position, positions)
    depth, lanes = depth_blocks * MULTIPLE, tl.arange(0, CHANNELS)[None, :]
    source = features + image * image_stride + token.to(tl.int64) * token_stride
    WIDE: tl.constexpr = tl.float64 if features.dtype.element_ty == tl.float64 else tl.float32

    # Each lane keeps its sum of squares relative to its running peak, so no scale overflows.
    lane_peaks = tl.zeros((ROWS, CHANNELS), WIDE)
    squares = tl.zeros((ROWS, CHANNELS), WIDE)
    for first in range(0, depth, CHANNELS):
        k = first + lanes
        at, mask = source + k.to(tl.int64) * channel_stride, (token < tokens) & (k < channels)
        size = magnitude(mean_over_steps(at, mask, steps, step_stride, WIDE))
        grown = tl.maximum(lane_peaks, size)
        ratio = tl.minimum(lane_peaks, size) / tl.where(grown > 0, grown, 1.0)
        squares = tl.where(size > lane_peaks, 1 + squares * ratio * ratio, squares + ratio * ratio)
        lane_peaks = grown
    peak = tl.max(lane_peaks, 1, keep_dims=True)
    report(fault, peak == INFINITY)
    nonzero = (peak > 0) & (peak < INFINITY)
    peak = tl.where(nonzero, peak, 1.0)
    squares = tl.sum(squares * (lane_peaks / peak) * (lane_peaks / peak), 1, keep_dims=True)
    scale = SCALE / tl.sqrt(tl.where(nonzero, squares, 1.0))

    row = image * positions + position
    extent = tl.zeros((ROWS, CHANNELS), tl.float32)
    for first in range(0, depth, CHANNELS):
        k = first + lanes
        at, mask = source + k.to(tl.int64) * channel_stride, nonzero & (k < channels)
        scaled = (mean_over_steps(at, mask, steps, step_stride, WIDE) / peak * scale).to(tl.float32)
        centre = centres + image * depth + k
        if CENTRING:
            tl.store(centre, tl.sum(scaled, 0, keep_dims=True) / (ROWS * SCALE), k < depth)
        else:
            centred = tl.where(nonzero, scaled - tl.load(centre, k < depth, other=0.0) * SCALE, 0.0)
            tl.store(values + row * depth + k, centred, k < depth)
            extent = tl.maximum(extent, tl.abs(centred))
    if not CENTRING:
        tl.store(extents + row, tl.where(nonzero, tl.max(extent, 1, keep_dims=True) / SCALE, -1.0))
        tl.store(peaks + image * tokens + token, tl.where(nonzero, peak, 0.0), token < tokens)


def strides(shape: Sequence[int], given: Sequence[int]) -> tuple[int, ...]:
    """An axis of length 1 gets stride 0, so that its arbitrary stride causes no recompiling."""
    (batch, steps, _, _), (image, step, token, channel) = shape, given
    return image * (batch > 1), step * (steps > 1), token, channel


def narrow(features: Array, fault: Array) -> NarrowRows:
    """From batch × T × N × d features of any float type and strides."""
    batch, steps, tokens, channels = features.shape
    side, depth_blocks = (
        tiles.TILES.distances["SIDE"],
        tiles.divide_up(channels, tiles.CHANNEL_MULTIPLE),
    )
    positions, depth = tiles.divide_up(tokens, side) * side, depth_blocks * tiles.CHANNEL_MULTIPLE
    rows = NarrowRows(
        features.new_empty((batch, positions, depth), dtype=torch.float16),
        features.new_empty((batch, positions), dtype=torch.float32),
        features.new_empty((batch, tokens), dtype=torch.float64),
        features.new_empty((batch, depth), dtype=torch.float32),
    )
    layout = depth_blocks, steps, channels, *strides(features.shape, features.strides)
    for centring, count, tile in (
        (True, tiles.TILES.centre["ROWS"], tiles.TILES.centre),
        (False, positions, tiles.TILES.narrow),
    ):
        launch(
            knn_narrow_kernel,
            (batch * count // tile["ROWS"],),
            *(features, *rows, fault, tokens, count, *layout, centring, tiles.CHANNEL_MULTIPLE),
            tile=tile,
        )
    return rows
