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


@triton.jit
def _root_of_inverse(peak: tl.tensor) -> tl.tensor:
    """A power of two that, applied twice, brings a row near 1. Its square might overflow."""
    return (1535 - ((peak.to(tl.int64, bitcast=True) >> 52) + 1) // 2 << 52).to(
        tl.float64, bitcast=True
    )


@triton.jit(do_not_specialize=["tokens"])
def knn_scales_kernel(  # type: ignore[no-untyped-def]
    features: tl.tensor,
    peaks: tl.tensor,
    scales: tl.tensor,
    fault: tl.tensor,
    tokens: tl.int32,
    steps,  # noqa: ANN001 (an annotation would stop Triton from specialising these)
    channels,  # noqa: ANN001
    image_stride,  # noqa: ANN001
    step_stride,  # noqa: ANN001
    token_stride,  # noqa: ANN001
    channel_stride,  # noqa: ANN001
    ROWS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    """Each row's peak, and two factors that in turn give it a length of SCALE, or else 0."""
    image, block = image_and_block(tl.cdiv(tokens, ROWS))
    token, lanes = block * ROWS + tl.arange(0, ROWS)[:, None], tl.arange(0, CHANNELS)[None, :]
    source = features + image * image_stride + token.to(tl.int64) * token_stride
    WIDE: tl.constexpr = scales.dtype.element_ty
    lane_peaks, real = tl.zeros((ROWS, CHANNELS), WIDE), token < tokens
    for first in range(0, channels, CHANNELS):
        at, mask = source + (first + lanes).to(tl.int64) * channel_stride, first + lanes < channels
        mean = mean_over_steps(at, real & mask, steps, step_stride, WIDE)
        lane_peaks = tl.maximum(lane_peaks, magnitude(mean))
    peak = tl.max(lane_peaks, 1, keep_dims=True).to(tl.float64)
    report(fault, peak == INFINITY)
    nonzero = (peak > 0) & (peak < INFINITY)
    root = _root_of_inverse(tl.where(nonzero, peak, 1.0)).to(WIDE)
    squares = tl.zeros((ROWS, CHANNELS), WIDE)
    for first in range(0, channels, CHANNELS):
        at, mask = source + (first + lanes).to(tl.int64) * channel_stride, first + lanes < channels
        near_one = mean_over_steps(at, nonzero & mask, steps, step_stride, WIDE) * root * root
        squares += near_one * near_one
    length = tl.sqrt(tl.where(nonzero, tl.sum(squares, 1, keep_dims=True), 1.0))
    row = image * tokens + token
    tl.store(peaks + row, tl.where(nonzero, peak, 0.0), real)
    tl.store(scales + 2 * row, root, real)
    tl.store(scales + 2 * row + 1, tl.where(nonzero, root * SCALE / length, 0.0), real)


@triton.jit(do_not_specialize=["tokens", "positions", "depth_blocks"])
def knn_narrow_kernel(  # type: ignore[no-untyped-def]
    features: tl.tensor,
    scales: tl.tensor,
    values: tl.tensor,
    extents: tl.tensor,
    centres: tl.tensor,
    tokens: tl.int32,
    positions: tl.int32,
    depth_blocks: tl.int32,
    steps,  # noqa: ANN001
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
    """With CENTRING it writes the mean of ROWS rows, and without it subtracts that from them all.

    Any centre gives the same distances, so a few rows serve. The grid's second axis shares out
    their channels.
    """
    image, block = image_and_block(positions // ROWS)
    position = block * ROWS + tl.arange(0, ROWS)[:, None]
    sampled = (position * (tokens // ROWS | 1)) % tokens  # odd steps stay off one image column
    token = sampled if CENTRING else token_at(position, positions)
    depth, lanes = depth_blocks * MULTIPLE, tl.arange(0, CHANNELS)[None, :]
    source = features + image * image_stride + token.to(tl.int64) * token_stride
    scales += 2 * (image * tokens + token)
    root, scale = (
        tl.load(scales, token < tokens, other=0.0),
        tl.load(scales + 1, token < tokens, other=0.0),
    )
    row, extent = image * positions + position, tl.zeros((ROWS, CHANNELS), tl.float32)
    for first in range(tl.program_id(1), tl.cdiv(depth, CHANNELS), tl.num_programs(1)):
        k = first * CHANNELS + lanes
        at, mask = source + k.to(tl.int64) * channel_stride, (scale > 0) & (k < channels)
        mean = mean_over_steps(at, mask, steps, step_stride, scales.dtype.element_ty)
        scaled, centre = (mean * root * scale).to(tl.float32), centres + image * depth + k
        if CENTRING:
            tl.store(centre, tl.sum(scaled, 0, keep_dims=True) / (ROWS * SCALE), k < depth)
        else:
            centred = tl.where(
                scale > 0, scaled - tl.load(centre, k < depth, other=0.0) * SCALE, 0.0
            )
            tl.store(values + row * depth + k, centred, k < depth)
            extent = tl.maximum(extent, tl.abs(centred))
    if not CENTRING:
        tl.store(
            extents + row, tl.where(scale > 0, tl.max(extent, 1, keep_dims=True) / SCALE, -1.0)
        )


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
    wide = torch.float64 if features.dtype == torch.float64 else torch.float32
    scales = features.new_empty((batch, tokens, 2), dtype=wide)
    layout, tile = (steps, channels, *strides(features.shape, features.strides)), tiles.TILES.scales
    grid = (batch * tiles.divide_up(tokens, tile["ROWS"]),)
    launch(knn_scales_kernel, grid, features, rows.peaks, scales, fault, tokens, *layout, tile=tile)
    centre, arrays = tiles.TILES.centre, (features, scales, rows.values, rows.extents, rows.centres)
    for centring, count, shares, tile in (
        (True, centre["ROWS"], tiles.divide_up(depth, centre["CHANNELS"]), centre),
        (False, positions, 1, tiles.TILES.narrow),
    ):
        launch(
            knn_narrow_kernel,
            (batch * count // tile["ROWS"], shares),
            *(*arrays, tokens, count, depth_blocks, *layout, centring, tiles.CHANNEL_MULTIPLE),
            tile=tile,
        )
    return rows
