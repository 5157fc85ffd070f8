"""Pieces that several kernels share."""

import triton
import triton.language as tl

INFINITY = tl.constexpr(float("inf"))


@triton.jit
def image_and_block(blocks: tl.int32) -> tuple[tl.tensor, tl.tensor]:
    """A batch lies along the grid's first axis, which is the only one longer than 65,535."""
    return (tl.program_id(0) // blocks).to(tl.int64), tl.program_id(0) % blocks


@triton.jit
def mean_over_steps(
    pointers: tl.tensor, mask: tl.tensor, steps: tl.int32, step_stride: tl.int64, WIDE: tl.constexpr
) -> tl.tensor:
    mean = tl.load(pointers, mask, other=0.0).to(WIDE)
    if steps > 1:
        weight = 1.0 / tl.cast(steps, WIDE)
        mean *= weight
        for _ in range(1, steps):
            pointers += step_stride
            mean += tl.load(pointers, mask, other=0.0).to(WIDE) * weight
    return mean


@triton.jit
def only_if(condition: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """`mask & condition` for a scalar condition, which the interpreter fails to broadcast."""
    return mask & (tl.zeros(mask.shape, tl.int32) + condition.to(tl.int32) != 0)


@triton.jit
def magnitude(values: tl.tensor) -> tl.tensor:
    """Absolute values, with infinity for NaN so that a maximum cannot drop it."""
    return tl.where(tl.abs(values) < INFINITY, tl.abs(values), INFINITY)


@triton.jit
def best_and_margin(best: tl.tensor, second: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """From each lane's two best, each row's best and its lead. A lone value leads by 0."""
    highest = tl.max(best, 1, keep_dims=True)
    runner_up = tl.max(tl.where(best == highest, second, best), 1, keep_dims=True)
    alone = tl.sum((best == highest).to(tl.int32), 1, keep_dims=True) == 1
    return highest, tl.where(alone & (highest - runner_up < INFINITY), highest - runner_up, 0.0)


@triton.jit
def report(fault: tl.tensor, found: tl.tensor) -> None:
    """Sets the flag that `fault` points to if any of `found` is true."""
    tl.store(fault + tl.zeros(found.shape, tl.int32), 1, found)


@triton.jit
def largest_magnitude(row: tl.tensor, length: tl.int32, LENGTH: tl.constexpr) -> tl.tensor:
    peaks = tl.zeros((LENGTH,), tl.float64)
    for first in range(0, length, LENGTH):
        k = first + tl.arange(0, LENGTH)
        peaks = tl.maximum(peaks, magnitude(tl.load(row + k, k < length, other=0.0).to(tl.float64)))
    return tl.max(peaks, 0)
