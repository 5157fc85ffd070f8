"""The read-out's last stage: each pixel's label, and its probabilities if they are wanted."""

import torch
import triton
import triton.language as tl

from maviseg_kernels import tiles
from maviseg_kernels.common import INFINITY, image_and_block
from maviseg_kernels.launching import Array, launch, planned
from maviseg_kernels.upsample_cells import settle_cells
from maviseg_kernels.upsample_sources import (
    CONTENDERS,
    JUST_UNDER_ONE,
    SAMPLING,
    SIZES,
    STRIDES,
    corners,
    likeness,
    load_scores,
    votes_for,
)

_CELLS = ["cell_rows", "cell_columns", *(f"cell_{name}" for name in SAMPLING)]


@triton.jit
def _value(
    k: tl.tensor,
    own: tl.tensor,
    plane: tl.tensor,
    shares: tl.tensor,
    contenders: tl.tensor,
    votes: tl.tensor,
    OWN: tl.constexpr,
    EDGES: tl.constexpr,
) -> tl.tensor:
    """Class k's own bilinear score plus the cells' vote for it, as far as there are such."""
    value = tl.zeros((shares.shape[0], 1), tl.float32)
    k += tl.zeros(value.shape, tl.int32)
    if OWN:
        value += tl.sum(shares * load_scores(own + k * plane), 1, keep_dims=True)
    if EDGES:
        value += votes_for(k, contenders, votes)
    return value


@triton.jit
def _next_contender(contenders: tl.tensor, previous: tl.tensor, concepts: tl.int32) -> tl.tensor:
    later = tl.where(contenders > previous[:, :, None], contenders, concepts)
    return tl.min(tl.min(later, 2), 1, keep_dims=True)


@triton.jit(
    do_not_specialize=["count", *SIZES, *SAMPLING, *_CELLS, *STRIDES],
    do_not_specialize_on_alignment=["planes", "pixels"],
)
def upsample_pixels_kernel(
    planes: tl.tensor,
    labels: tl.tensor,
    classes: tl.tensor,
    probabilities: tl.tensor,
    count: tl.int32,
    concepts: tl.int32,
    rows: tl.int32,
    columns: tl.int32,
    height: tl.int32,
    width: tl.int32,
    row_start: tl.int64,
    row_step: tl.int64,
    column_start: tl.int64,
    column_step: tl.int64,
    colours: tl.tensor,
    cell_contenders: tl.tensor,
    beliefs: tl.tensor,
    cell_rows: tl.int32,
    cell_columns: tl.int32,
    cell_row_start: tl.int64,
    cell_row_step: tl.int64,
    cell_column_start: tl.int64,
    cell_column_step: tl.int64,
    pixels: tl.tensor,
    image_stride: tl.int64,
    row_stride: tl.int64,
    pixel_stride: tl.int64,
    colour_stride: tl.int64,
    contrast: tl.float32,
    pull: tl.float32,
    OWN: tl.constexpr,
    EDGES: tl.constexpr,
    SOFT: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """OWN gives pixels their own bilinear scores, and EDGES the cells' votes.

    It writes labels, or with SOFT reads them and writes probabilities. Labels found a second time,
    by another compiled variant, might round otherwise.
    """
    area, plane = height * width, rows.to(tl.int64) * columns
    image, block = image_and_block(tl.cdiv(area, PIXELS))
    item = tl.minimum(block * PIXELS + tl.arange(0, PIXELS)[:, None], area - 1)
    y, x = item // width, item % width
    tokens, shares = corners(y, x, rows, columns, row_start, row_step, column_start, column_step)
    own = planes + image * concepts * plane + tokens
    contenders, votes = tokens, shares  # unused without EDGES
    if EDGES:
        cells, weights = corners(
            y,
            x,
            cell_rows,
            cell_columns,
            cell_row_start,
            cell_row_step,
            cell_column_start,
            cell_column_step,
        )
        cell_count, squares = cell_rows * cell_columns, tl.zeros((PIXELS, 4), tl.float32)
        pixel = pixels + image * image_stride + y * row_stride + x * pixel_stride
        for turn in tl.static_range(3):  # green last, so that BGR gives the same bits
            channel = 2 * turn % 3
            gap = tl.load(colours + (image * 3 + channel) * cell_count + cells)
            gap -= tl.load(pixel + channel * colour_stride).to(tl.float32)
            squares += gap * gap
        weights *= likeness(squares, contrast)
        weights *= pull / tl.sum(weights, 1, keep_dims=True)
        slots = (image * cell_count + cells[:, :, None]) * CONTENDERS
        slots += tl.arange(0, CONTENDERS)[None, None, :]
        contenders = tl.load(cell_contenders + slots)
        votes = tl.load(beliefs + slots) * weights[:, :, None]

    if not SOFT:
        best, winner = tl.full((PIXELS, 1), -INFINITY, tl.float32), tl.zeros((PIXELS, 1), tl.int32)
        if OWN:
            for k in range(concepts):
                value = _value(k, own, plane, shares, contenders, votes, True, False)
                winner, best = tl.where(value > best, k, winner), tl.maximum(best, value)
        if EDGES:  # a class with no vote can win only where it leads by its own score
            rival = _next_contender(contenders, tl.full((PIXELS, 1), -1, tl.int32), concepts)
            while tl.min(rival) < concepts:
                label = tl.minimum(rival, concepts - 1)
                value = _value(label, own, plane, shares, contenders, votes, OWN, True)
                ahead = (value > best) | ((value == best) & (label < winner))
                winner, best = tl.where(ahead, label, winner), tl.where(ahead, value, best)
                rival = _next_contender(contenders, rival, concepts)
        tl.store(labels + image * area + item, winner)
    else:
        winner = tl.load(labels + image * area + item)
        best = _value(winner, own, plane, shares, contenders, votes, OWN, EDGES)
        top = tl.minimum(best, 1.0)  # votes already sum to 1
        if OWN:
            total = tl.zeros((PIXELS, 1), tl.float32)
            for k in range(concepts):
                value = _value(k, own, plane, shares, contenders, votes, OWN, EDGES)
                total += tl.where(winner == k, 1.0, tl.exp(tl.minimum(value - best, 0.0)))
            top = 1 / total
        for i in range(count):
            chosen = tl.load(classes + i)
            value = _value(chosen, own, plane, shares, contenders, votes, OWN, EDGES)
            if OWN:
                value = tl.exp(tl.minimum(value - best, 0.0)) * top
            value = tl.where(winner == chosen, top, tl.minimum(value, top * JUST_UNDER_ONE))
            tl.store(probabilities + (image * count + i) * area + item, value)


@planned
def upsample(
    planes: Array,
    pixels: Array | None,
    classes: Array | None,
    plan: tuple,
    settings: tuple,
    out: Array | None,
) -> tuple[Array]:
    """Labels, in `out` if there is one, or with `classes` their probabilities.

    `plan` and `settings` are maviseg.backends' ReadoutPlan and EdgeFilter.
    """
    size, cells, logits, tokens_to_pixels, tokens_to_cells, cells_to_pixels = plan
    batch, tile, (contrast, pixel_pull) = planes.shape[0], tiles.TILES.pixels, settings[4:]
    labels = out or planes.new_empty((batch, *size), torch.int32)
    settled = settle_cells(planes, pixels, cells, tokens_to_cells, settings) if pixels else None
    grid = (batch * tiles.divide_up(size[0] * size[1], tile["PIXELS"]),)
    sources = (
        *(*planes.shape[1:], *size, *tokens_to_pixels),
        *(*(settled or [None] * 3), *cells, *cells_to_pixels),
        *(pixels, *(pixels.strides if pixels else [0] * 4)),
        *(contrast, pixel_pull if logits else 1.0, logits or not pixels, bool(pixels)),
    )
    launch(upsample_pixels_kernel, grid, planes, labels, None, None, 0, *sources, False, tile=tile)
    if not classes:
        return (labels,)
    probabilities = planes.new_empty((batch, *classes.shape, *size))
    soft = classes, probabilities, *classes.shape
    launch(upsample_pixels_kernel, grid, planes, labels, *soft, *sources, True, tile=tile)
    return (probabilities,)
