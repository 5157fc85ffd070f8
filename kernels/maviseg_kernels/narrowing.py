"""Timestep mean, normalisation, centring and narrowing to float16, in one kernel.

Real neighbours lie as close as δ = 1e-3, which 1 − dot in float16 cannot resolve. So the unit rows
are centred before they are rounded, and distances are ½‖a − b‖² between the rounded rows.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from maviseg_kernels import tiles

# Centred entries lie within ±2. This lifts the small ones clear of float16's subnormals.
SCALE = tl.constexpr(8192.0)
_CENTRE_ROWS = 32


class NarrowRows(NamedTuple):
    tokens: int
    values: Tensor  # float16, (unit − centre) · SCALE, padded with zeros on both axes
    half_norms: Tensor  # ½‖row‖² of the rounded rows; −1 for zero, non-finite and padding rows
    centre: Tensor


@triton.jit
def _mean_over_steps(
    pointers: tl.tensor, mask: tl.tensor, steps: tl.int32, step_stride: tl.int64
) -> tl.tensor:
    mean = tl.load(pointers, mask, other=0.0)
    if mean.dtype != tl.float64:
        mean = mean.to(tl.float32)
    weight = 1.0 / steps.to(mean.dtype)
    mean *= weight
    for _ in range(1, steps):
        pointers += step_stride
        mean += tl.load(pointers, mask, other=0.0).to(mean.dtype) * weight
    return mean


@triton.jit(do_not_specialize=["tokens", "steps", "channel_blocks"])
def narrow_kernel(  # type: ignore[no-untyped-def]
    features: tl.tensor,
    centre: tl.tensor,
    values: tl.tensor,
    half_norms: tl.tensor,
    tokens: tl.int32,
    steps: tl.int32,
    channel_blocks: tl.int32,
    channels,  # noqa: ANN001 (an annotation would stop Triton from specialising these four)
    step_stride,  # noqa: ANN001
    token_stride,  # noqa: ANN001
    channel_stride,  # noqa: ANN001
    ROWS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    rows = (tl.program_id(0) * ROWS + tl.arange(0, ROWS)).to(tl.int64)[:, None]
    lanes = tl.arange(0, CHANNELS).to(tl.int64)[None, :]
    source = features + rows * token_stride
    wide: tl.constexpr = tl.float64 if features.dtype.element_ty == tl.float64 else tl.float32

    # Each lane keeps its sum of squares relative to its running peak, so no scale overflows.
    peaks = tl.zeros((ROWS, CHANNELS), wide)
    squares = tl.zeros((ROWS, CHANNELS), wide)
    for block in range(channel_blocks):
        k = block * CHANNELS + lanes
        mask = (rows < tokens) & (k < channels)
        size = tl.abs(_mean_over_steps(source + k * channel_stride, mask, steps, step_stride))
        size = tl.where(size < float("inf"), size, float("inf"))
        grown = tl.maximum(peaks, size)
        ratio = tl.minimum(peaks, size) / tl.where(grown > 0, grown, 1.0)
        squares = tl.where(size > peaks, 1 + squares * ratio * ratio, squares + ratio * ratio)
        peaks = grown
    peak = tl.max(peaks, 1, keep_dims=True)
    live = (peak > 0) & (peak < float("inf"))
    peak = tl.where(live, peak, 1.0)
    squares = tl.sum(squares * (peaks / peak) * (peaks / peak), 1, keep_dims=True)
    inverse_norm = 1 / tl.sqrt(tl.where(live, squares, 1.0))

    rounded_squares = tl.zeros((ROWS, CHANNELS), tl.float32)
    for block in range(channel_blocks):
        k = block * CHANNELS + lanes
        mask = live & (k < channels)
        mean = _mean_over_steps(source + k * channel_stride, mask, steps, step_stride)
        centred = (mean / peak * inverse_norm).to(tl.float32) - tl.load(centre + k)
        rounded = tl.where(live, centred * SCALE, 0.0).to(tl.float16)
        tl.store(values + rows * channel_blocks * CHANNELS + k, rounded)
        rounded_squares += rounded.to(tl.float32) * rounded.to(tl.float32)
    half_norm = 0.5 * tl.sum(rounded_squares, 1, keep_dims=True)
    tl.store(half_norms + rows, tl.where(live, half_norm, -1.0))


def _launch(features: Tensor, centre: Tensor, multiple: int) -> NarrowRows:
    steps, tokens, channels = features.shape
    padded, tile = triton.cdiv(tokens, multiple) * multiple, tiles.NARROW
    values = centre.new_empty((padded, len(centre)), dtype=torch.float16)
    half_norms = centre.new_empty(padded)
    narrow_kernel[(padded // tile.ROWS,)](
        features,
        centre,
        values,
        half_norms,
        tokens,
        steps,
        len(centre) // tile.CHANNELS,
        channels,
        *features.stride(),
        **tile.launch_options(),
    )
    return NarrowRows(tokens, values, half_norms, centre)


def narrow(features: Tensor) -> NarrowRows:
    """From T×N×d features of any float type and strides."""
    _, tokens, channels = features.shape
    depth = triton.cdiv(channels, tiles.CHANNEL_MULTIPLE) * tiles.CHANNEL_MULTIPLE
    # Any centre gives the same distances, so a few rows' mean serves. An odd spacing keeps them
    # off any one column of the image.
    spacing = tokens // _CENTRE_ROWS | 1
    origin = features.new_zeros(depth, dtype=torch.float32)
    sample = _launch(features[:, ::spacing], origin, tiles.NARROW.ROWS)
    centre = sample.values.sum(0, dtype=torch.float32) / (sample.tokens * SCALE.value)
    return _launch(features, centre, tiles.TOKEN_MULTIPLE)
