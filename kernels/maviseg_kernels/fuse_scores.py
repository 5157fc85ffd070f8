"""g(scores) + weight · g(similarities), in float64. The torch backend has its plain form.

A *channel* is the scores (0) or the prototype similarities (1). Four launches find each column's
range, each row's statistics, each channel's normaliser, and the field.
"""

import torch
import triton
import triton.language as tl

from maviseg_kernels import tiles
from maviseg_kernels.common import (
    INFINITY,
    best_and_margin,
    image_and_block,
    largest_magnitude,
    lower_median,
    mean_over_steps,
    only_if,
    report,
)
from maviseg_kernels.launching import Array, launch, planned

_SIZES = ["steps", "tokens", "concepts"]
# Rows of K scores are never read as vectors, so their alignment isn't worth compiling for.
_ROWS = ["scores", "similarities"]


@triton.jit(
    do_not_specialize=[*_SIZES, "channels"], do_not_specialize_on_alignment=["scores", "prototypes"]
)
def fuse_scores_columns_kernel(
    scores: tl.tensor,
    prototypes: tl.tensor,
    columns: tl.tensor,
    steps: tl.int32,
    tokens: tl.int32,
    concepts: tl.int32,
    channels: tl.int32,
    HAS_BANK: tl.constexpr,
    LENGTH: tl.constexpr,
) -> None:
    """Each column's highest and lowest score, and whether it has a prototype."""
    image, concept = image_and_block(concepts)
    step_stride = tokens.to(tl.int64) * concepts
    high = tl.full((LENGTH,), -INFINITY, tl.float64)
    low = -high
    for first in range(0, tokens, LENGTH):
        token = first + tl.arange(0, LENGTH)
        at = scores + image * steps * step_stride + token.to(tl.int64) * concepts + concept
        value = mean_over_steps(at, token < tokens, steps, step_stride, tl.float64)
        value = tl.where(value == value, value, INFINITY)
        high = tl.where(token < tokens, tl.maximum(high, value), high)
        low = tl.where(token < tokens, tl.minimum(low, value), low)
    out = columns + (image * concepts + concept) * 3
    tl.store(out, tl.max(high, 0))
    tl.store(out + 1, tl.min(low, 0))
    if HAS_BANK:
        prototype = prototypes + concept.to(tl.int64) * channels
        tl.store(out + 2, largest_magnitude(prototype, channels, LENGTH))


@triton.jit(do_not_specialize=_SIZES, do_not_specialize_on_alignment=_ROWS)
def fuse_scores_rows_kernel(
    scores: tl.tensor,
    similarities: tl.tensor,
    columns: tl.tensor,
    used: tl.tensor,
    rows: tl.tensor,
    fault: tl.tensor,
    steps: tl.int32,
    tokens: tl.int32,
    concepts: tl.int32,
    MASK_VALUE: tl.constexpr,
    MASK_RATIO: tl.constexpr,
    ROWS: tl.constexpr,
    CONCEPTS: tl.constexpr,
) -> None:
    """Which columns a channel uses, and over those each row's sum, margin, second and best.

    Last comes the row's highest score that may be a mask on part of a column.
    """
    image, block = image_and_block(tl.cdiv(tokens, ROWS))
    channel, lanes = tl.program_id(1), tl.arange(0, CONCEPTS)[None, :]
    token = (block * ROWS + tl.arange(0, ROWS)[:, None]).to(tl.int64)
    columns += image * concepts * 3
    step_stride = tokens.to(tl.int64) * concepts

    top = tl.full((1, CONCEPTS), -INFINITY, tl.float64)
    floor = top
    for first in range(0, concepts, CONCEPTS):
        k = first + lanes
        top = tl.maximum(top, tl.load(columns + 3 * k, k < concepts, other=-INFINITY))
        floor = tl.maximum(floor, tl.load(columns + 3 * k + 1, k < concepts, other=-INFINITY))
    winners = tl.maximum(tl.abs(tl.max(top)), tl.abs(tl.max(floor)))
    report(fault, winners == INFINITY)

    total = tl.zeros((ROWS, CONCEPTS), tl.float64)
    best, second, suspect = total - INFINITY, total - INFINITY, total - INFINITY
    for first in range(0, concepts, CONCEPTS):
        k = first + lanes
        high = tl.load(columns + 3 * k, k < concepts, other=-INFINITY)
        use = (high > -INFINITY) & ((high > MASK_VALUE) | (high >= -MASK_RATIO * winners))
        report(fault, use & (tl.load(columns + 3 * k + 1, use, other=0.0) == -INFINITY))
        use &= tl.load(columns + 3 * k + 2, only_if(channel == 1, use), other=1.0) > 0
        tl.store(
            used + (image * 2 + channel) * concepts + k, use, only_if(block == 0, k < concepts)
        )
        at, mask = token * concepts + k, use & (token < tokens)
        if channel == 0:
            first_step = scores + image * steps * step_stride + at
            value = mean_over_steps(first_step, mask, steps, step_stride, tl.float64)
        else:
            value = tl.load(similarities + image * step_stride + at, mask, other=0.0).to(tl.float64)
        total += value
        value = tl.where(use, value, -INFINITY)
        low = (value <= MASK_VALUE) & (high > MASK_VALUE)
        suspect = tl.where(low, tl.maximum(suspect, value), suspect)
        best, second = tl.maximum(best, value), tl.maximum(second, tl.minimum(best, value))

    highest, margin = best_and_margin(best, second)
    out = rows + (image * 2 + channel) * 5 * tokens + token
    tl.store(out, tl.sum(total, 1, keep_dims=True), token < tokens)
    tl.store(out + tokens, margin, token < tokens)
    tl.store(out + 2 * tokens, highest - margin, token < tokens)
    tl.store(out + 3 * tokens, highest, token < tokens)
    suspect = tl.where(highest > MASK_VALUE, tl.max(suspect, 1, keep_dims=True), -INFINITY)
    tl.store(out + 4 * tokens, suspect, token < tokens)


@triton.jit
def _partly_masked(
    rows: tl.tensor,
    tokens: tl.int32,
    MASK_VALUE: tl.constexpr,
    MASK_RATIO: tl.constexpr,
    LENGTH: tl.constexpr,
) -> tl.tensor:
    reach, nearest = tl.zeros((), tl.float64), tl.full((), -INFINITY, tl.float64)
    for first in range(0, tokens, LENGTH):
        token = first + tl.arange(0, LENGTH)
        second = tl.load(rows + 2 * tokens + token, token < tokens, other=0.0)
        best = tl.load(rows + 3 * tokens + token, token < tokens, other=0.0)
        contested = (second > MASK_VALUE) & (best > second)
        reach = tl.maximum(reach, tl.max(tl.where(contested, tl.maximum(best, -second), 0.0)))
        suspect = tl.load(rows + 4 * tokens + token, token < tokens, other=-INFINITY)
        nearest = tl.maximum(nearest, tl.max(suspect))
    return (reach > 0) & (nearest > -INFINITY) & (nearest < -MASK_RATIO * reach)


@triton.jit(do_not_specialize=_SIZES[1:])
def fuse_scores_fit_kernel(
    used: tl.tensor,
    rows: tl.tensor,
    fits: tl.tensor,
    fault: tl.tensor,
    tokens: tl.int32,
    concepts: tl.int32,
    MASK_VALUE: tl.constexpr,
    MASK_RATIO: tl.constexpr,
    WIDEST_OFFSET: tl.constexpr,
    LENGTH: tl.constexpr,
) -> None:
    """A channel's mean, its inverse margin, whether rows go by their own best, and its columns."""
    first_channel, lanes = tl.program_id(0).to(tl.int64) * 2, tl.arange(0, LENGTH)
    if tl.program_id(1) == tl.num_programs(1) - 1:  # one more program checks the scores meanwhile
        scores = rows + first_channel * 5 * tokens
        report(fault, _partly_masked(scores, tokens, MASK_VALUE, MASK_RATIO, LENGTH))
        return
    channel = first_channel + tl.program_id(1)
    rows += channel * 5 * tokens
    counts = tl.zeros((LENGTH,), tl.int32)
    for first in range(0, concepts, LENGTH):
        counts += tl.load(
            used + channel * concepts + first + lanes, first + lanes < concepts, other=0
        )
    count = tl.sum(counts).to(tl.float64)

    total, margins = tl.zeros((), tl.float64), tl.zeros((), tl.float64)
    highest_second, lowest_high = total - INFINITY, total + INFINITY
    for first in range(0, tokens, LENGTH):
        at, mask = rows + first + lanes, first + lanes < tokens
        total += tl.sum(tl.load(at, mask, other=0.0))
        margins += tl.sum(tl.load(at + tokens, mask, other=0.0))
        highest_second = tl.maximum(
            highest_second, tl.max(tl.load(at + 2 * tokens, mask, other=-INFINITY))
        )
        lowest_high = tl.minimum(
            lowest_high, tl.min(tl.load(at + 3 * tokens, mask, other=INFINITY))
        )
    mean = total / (tl.maximum(count, 1.0) * tokens)
    median = lower_median(rows + tokens, tokens, LENGTH)
    margin = tl.where(median > 0, median, margins / tokens)
    offset = tl.maximum(highest_second - mean, mean - lowest_high)
    tl.store(fits + 4 * channel, mean)
    tl.store(fits + 4 * channel + 1, 1 / tl.where(margin > 0, margin, 1.0))
    # Cosines are never padded, so this is for the scores alone.
    swamped = (tl.program_id(1) == 0) & (margin > 0) & (offset > WIDEST_OFFSET * margin)
    tl.store(fits + 4 * channel + 2, swamped.to(tl.float64))
    tl.store(fits + 4 * channel + 3, count)


@triton.jit
def _normaliser(
    fits: tl.tensor, rows: tl.tensor, channel: tl.tensor, token: tl.tensor, tokens: tl.int32
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Each row's origin, the inverse margin, and the number of columns."""
    own_best = tl.load(rows + (5 * channel + 3) * tokens + token, token < tokens, other=0.0)
    origin = tl.where(tl.load(fits + 4 * channel + 2) > 0, own_best, tl.load(fits + 4 * channel))
    return origin, tl.load(fits + 4 * channel + 1), tl.load(fits + 4 * channel + 3)


@triton.jit(do_not_specialize=_SIZES, do_not_specialize_on_alignment=_ROWS)
def fuse_scores_field_kernel(
    scores: tl.tensor,
    similarities: tl.tensor,
    used: tl.tensor,
    rows: tl.tensor,
    fits: tl.tensor,
    field: tl.tensor,
    fault: tl.tensor,
    weight: tl.float32,
    steps: tl.int32,
    tokens: tl.int32,
    concepts: tl.int32,
    HAS_BANK: tl.constexpr,
    LARGEST: tl.constexpr,
    ROWS: tl.constexpr,
    CONCEPTS: tl.constexpr,
) -> None:
    image, block = image_and_block(tl.cdiv(tokens, ROWS))
    token = (block * ROWS + tl.arange(0, ROWS)[:, None]).to(tl.int64)
    lanes, step_stride = tl.arange(0, CONCEPTS)[None, :], tokens.to(tl.int64) * concepts
    scores += image * steps * step_stride + token * concepts
    similarities += image * step_stride + token * concepts
    field += image * step_stride + token * concepts
    used += image * 2 * concepts
    origin, scale, count = _normaliser(fits, rows, 2 * image, token, tokens)

    if HAS_BANK:
        visual_origin, visual_scale, matches = _normaliser(fits, rows, 2 * image + 1, token, tokens)
        gaps = tl.zeros((ROWS, CONCEPTS), tl.float64)
        for first in range(0, concepts, CONCEPTS):
            k = first + lanes
            mask = (tl.load(used + concepts + k, k < concepts, other=0) != 0) & (token < tokens)
            text = (
                mean_over_steps(scores + k, mask, steps, step_stride, tl.float64) - origin
            ) * scale
            visual = (tl.load(similarities + k, mask, other=0.0) - visual_origin) * visual_scale
            gaps += tl.where(mask, text - visual, 0.0)
        shift = tl.sum(gaps, 1, keep_dims=True) / tl.maximum(matches, 1.0)
        shift = tl.where(matches < count, shift, 0.0)

    lowest = tl.full((ROWS, CONCEPTS), INFINITY, tl.float32)
    for first in range(0, concepts, CONCEPTS):
        k = first + lanes
        mask = (tl.load(used + k, k < concepts, other=0) != 0) & (token < tokens)
        value = (mean_over_steps(scores + k, mask, steps, step_stride, tl.float64) - origin) * scale
        if HAS_BANK:
            matched = mask & (tl.load(used + concepts + k, k < concepts, other=0) != 0)
            visual = (tl.load(similarities + k, matched, other=0.0) - visual_origin) * visual_scale
            value += weight * tl.where(matched, visual + shift, value)
        report(fault, mask & ~(tl.abs(value) <= LARGEST))
        tl.store(field + k, value, mask)
        lowest = tl.where(mask, tl.minimum(lowest, value.to(tl.float32)), lowest)

    below = tl.min(lowest, 1, keep_dims=True)
    below -= 1 + tl.abs(below) / 1024
    for first in range(0, concepts, CONCEPTS):
        k = first + lanes
        tl.store(
            field + k, below, (tl.load(used + k, k < concepts, other=1) == 0) & (token < tokens)
        )


@planned
def fuse_scores(
    scores: Array,
    similarities: Array,
    prototypes: Array | None,
    weight: float,
    limits: tuple[float, float, float, float],
    scores_fault: Array,
    mask_fault: Array,
    range_fault: Array,
) -> tuple[Array]:
    """From contiguous arrays. `limits` is a maviseg.backends.interface.ScoreLimits."""
    batch, steps, tokens, concepts = scores.shape
    mask_value, mask_ratio, widest_offset, largest = limits
    has_bank, tile, sizes = prototypes is not None, tiles.TILES.scores, (steps, tokens, concepts)
    field = scores.new_empty((batch, tokens, concepts), dtype=torch.float32)
    columns = scores.new_empty((batch, concepts, 3), dtype=torch.float64)
    rows, fits = columns.new_empty((batch, 2, 5, tokens)), columns.new_empty((batch, 2, 4))
    used = scores.new_empty((batch, 2, concepts), dtype=torch.int8)
    blocks = batch * tiles.divide_up(tokens, tile["ROWS"])
    if prototypes is None:
        similarities = field  # never read, but the kernels need a pointer
    channels = 0 if prototypes is None else prototypes.shape[1]

    launch(
        fuse_scores_columns_kernel,
        (batch * concepts,),
        scores,
        prototypes,
        columns,
        *sizes,
        channels,
        has_bank,
        tile=tiles.TILES.vector,
    )
    launch(
        fuse_scores_rows_kernel,
        (blocks, 1 + has_bank),
        scores,
        similarities,
        columns,
        used,
        rows,
        scores_fault,
        *sizes,
        mask_value,
        mask_ratio,
        tile=tile,
    )
    launch(
        fuse_scores_fit_kernel,
        (batch, 2 + has_bank),
        used,
        rows,
        fits,
        mask_fault,
        tokens,
        concepts,
        mask_value,
        mask_ratio,
        widest_offset,
        tile=tiles.TILES.median,
    )
    launch(
        fuse_scores_field_kernel,
        (blocks,),
        scores,
        similarities,
        used,
        rows,
        fits,
        field,
        range_fault,
        weight,
        *sizes,
        has_bank,
        largest,
        tile=tile,
    )
    return (field,)
