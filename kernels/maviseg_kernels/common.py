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


@triton.jit
def _below_each(words: tl.tensor, start: tl.tensor, step: tl.tensor) -> tl.tensor:
    """Bit 21 i says whether a word is under start + (i + 1) step."""
    found = tl.zeros(words.shape, tl.int64)
    for trial in tl.static_range(3):
        bound = tl.minimum(start + (trial + 1) * step, 0x7FFFFFFF).to(tl.int32)
        found |= (words < bound).to(tl.int64) << 21 * trial
    return found


@triton.jit
def lower_median(values: tl.tensor, count: tl.int32, LENGTH: tl.constexpr) -> tl.tensor:
    """Of up to 2^20 non-negative float64. It fixes the upper word, which is within a millionth."""
    words, lanes = values.to(tl.pointer_type(tl.int32)) + 1, tl.arange(0, LENGTH)
    held = tl.load(words + 2 * lanes, lanes < count, other=0x7FFFFFFF)
    median, half = tl.zeros((), tl.int64), (count - 1) // 2
    # Two bits a round. The time goes to the sum across warps, so three counts share one.
    for turn in range(16):
        step = tl.cast(1 << 30 >> 2 * turn, tl.int64)
        below = _below_each(held, median, step)
        for first in range(LENGTH, count, LENGTH):
            at = first + lanes
            below += _below_each(
                tl.load(words + 2 * at, at < count, other=0x7FFFFFFF), median, step
            )
        counts = tl.sum(below)
        for trial in tl.static_range(3):
            median += tl.where((counts >> 21 * trial) & 0x1FFFFF <= half, step, 0)
    return (median << 32).to(tl.float64, bitcast=True)
