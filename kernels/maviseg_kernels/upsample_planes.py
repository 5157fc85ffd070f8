"""The read-out's first stage. maviseg.backends.edge_filter.relative_scores is its plain form."""

import torch
import triton
import triton.language as tl

from maviseg_kernels import tiles
from maviseg_kernels.common import (
    INFINITY,
    best_and_margin,
    image_and_block,
    lower_median,
    magnitude,
    only_if,
    report,
)
from maviseg_kernels.launching import Array, launch, planned
from maviseg_kernels.upsample_sources import LOWEST


@triton.jit(do_not_specialize=["concepts", "tokens"], do_not_specialize_on_alignment=["scores"])
def upsample_leads_kernel(
    scores: tl.tensor,
    leads: tl.tensor,
    winners: tl.tensor,
    fault: tl.tensor,
    concepts: tl.int32,
    tokens: tl.int32,
    TOKENS: tl.constexpr,
    CONCEPTS: tl.constexpr,
) -> None:
    """Each token's best score, its margin, and the first class that has it."""
    image, block = image_and_block(tl.cdiv(tokens, TOKENS))
    token, lanes = block * TOKENS + tl.arange(0, TOKENS)[:, None], tl.arange(0, CONCEPTS)[None, :]
    best = tl.full((TOKENS, CONCEPTS), -INFINITY, scores.dtype.element_ty)
    second, owner, real = best, tl.zeros((TOKENS, CONCEPTS), tl.int32) + lanes, token < tokens
    for first in range(0, concepts, CONCEPTS):
        k = first + lanes
        at = scores + (image * concepts + k) * tokens + token
        value = tl.load(at, real & (k < concepts), other=-INFINITY)
        value = tl.where(value == value, value, INFINITY)
        owner = tl.where(value > best, k, owner)
        best, second = tl.maximum(best, value), tl.maximum(second, tl.minimum(best, value))
    highest, margin = best_and_margin(best, second)
    report(fault, real & (magnitude(highest) == INFINITY))
    tl.store(leads + 2 * image * tokens + token, highest, real)
    tl.store(leads + (2 * image + 1) * tokens + token, margin, real)
    winner = tl.min(tl.where(best == highest, owner, concepts), 1, keep_dims=True)
    tl.store(winners + image * tokens + token, winner, real)


@triton.jit(
    do_not_specialize=["concepts", "tokens", "only_winners"],
    do_not_specialize_on_alignment=["scores"],
)
def upsample_planes_kernel(
    scores: tl.tensor,
    leads: tl.tensor,
    winners: tl.tensor,
    planes: tl.tensor,
    concepts: tl.int32,
    tokens: tl.int32,
    only_winners: tl.int32,
    LENGTH: tl.constexpr,
) -> None:
    """A program for each plane. Each finds the median itself, which is quicker than a launch."""
    image, concept = image_and_block(concepts)
    leads += 2 * image * tokens
    lanes = tl.arange(0, LENGTH)
    shares, wins = tl.zeros((LENGTH,), tl.float64), tl.zeros((LENGTH,), tl.int32)
    for first in range(0, tokens, LENGTH):
        token = first + lanes
        shares += tl.load(leads + tokens + token, token < tokens, other=0.0) * 2.0**-32
        wins |= tl.load(winners + image * tokens + token, token < tokens, other=-1) == concept
    median, mean = lower_median(leads + tokens, tokens, LENGTH), tl.sum(shares) / tokens * 2.0**32
    margin = tl.where(median > 0, median, tl.where(mean > 0, mean, 1.0))
    contends = (tl.max(wins) > 0) | (only_winners == 0)
    for first in range(0, tokens, LENGTH):
        token = first + lanes
        at = (image * concepts + concept) * tokens + token
        gap = tl.load(scores + at, token < tokens) - tl.load(leads + token, token < tokens)
        gap /= margin
        tl.store(
            planes + at, tl.where(only_if(contends, gap > LOWEST), gap, LOWEST), token < tokens
        )


@planned
def relative_scores(scores: Array, only_winners: bool, fault: Array) -> tuple[Array]:
    """From contiguous batch × K × h × w scores, in float32 or float64."""
    (batch, concepts, rows, columns), tile = scores.shape, tiles.TILES.gaps
    tokens = rows * columns
    leads = scores.new_empty((batch, 2, tokens), torch.float64)
    winners = scores.new_empty((batch, tokens), torch.int32)
    planes = scores.new_empty(scores.shape, torch.float32)
    grid, sizes = (batch * tiles.divide_up(tokens, tile["TOKENS"]),), (concepts, tokens)
    launch(upsample_leads_kernel, grid, scores, leads, winners, fault, *sizes, tile=tile)
    arrays, tile = (scores, leads, winners, planes), tiles.TILES.median
    launch(
        upsample_planes_kernel, (batch * concepts,), *arrays, *sizes, int(only_winners), tile=tile
    )
    return (planes,)
