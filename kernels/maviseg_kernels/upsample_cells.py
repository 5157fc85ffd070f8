"""The read-out's cells: their mean colours, their contenders, and the mean-field steps.

A cell has a slot for each contender, side by side. With too few classes the rest are empty: their
label is K, and their belief 0.
"""

import torch
import triton
import triton.language as tl

from maviseg_kernels import tiles
from maviseg_kernels.common import INFINITY, image_and_block
from maviseg_kernels.launching import Array, launch
from maviseg_kernels.upsample_sources import (
    CONTENDERS,
    SAMPLING,
    SIZES,
    STRIDES,
    corners,
    likeness,
    load_scores,
    votes_for,
)


@triton.jit
def _first_pixel(cell: tl.tensor, cells: tl.int32, pixels: tl.int32) -> tl.tensor:
    return (2 * cell.to(tl.int64) * pixels + cells - 1) // (2 * cells)


@triton.jit
def _image_and_cells(count: tl.int32, CELLS: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Past the end the last cell repeats."""
    image, block = image_and_block(tl.cdiv(count, CELLS))
    return image, tl.minimum(block * CELLS + tl.arange(0, CELLS)[:, None], count - 1)


@triton.jit
def _softmax(logits: tl.tensor) -> tl.tensor:
    odds = tl.exp(logits - tl.max(logits, 1, keep_dims=True))
    return odds / tl.sum(odds, 1, keep_dims=True)


@triton.jit(do_not_specialize=SIZES[1:] + STRIDES, do_not_specialize_on_alignment=["pixels"])
def upsample_colours_kernel(
    pixels: tl.tensor,
    colours: tl.tensor,
    rows: tl.int32,
    columns: tl.int32,
    height: tl.int32,
    width: tl.int32,
    image_stride: tl.int64,
    row_stride: tl.int64,
    pixel_stride: tl.int64,
    colour_stride: tl.int64,
    CELLS: tl.constexpr,
    ACROSS: tl.constexpr,
) -> None:
    image, cell = _image_and_cells(rows * columns, CELLS)
    top = _first_pixel(cell // columns, rows, height)
    bottom = _first_pixel(cell // columns + 1, rows, height)
    left = _first_pixel(cell % columns, columns, width)
    right = _first_pixel(cell % columns + 1, columns, width)
    pixels += image * image_stride + tl.program_id(1) * colour_stride
    sums = tl.zeros((CELLS, ACROSS), tl.float32)
    for y in range(tl.cdiv(height, rows)):
        for first in range(0, tl.cdiv(width, columns), ACROSS):
            x = left + first + tl.arange(0, ACROSS)[None, :]
            at = pixels + (top + y) * row_stride + x * pixel_stride
            sums += tl.load(at, (top + y < bottom) & (x < right), other=0).to(tl.float32)
    area = ((bottom - top) * (right - left)).to(tl.float32)
    out = colours + (image * 3 + tl.program_id(1)) * rows * columns + cell
    tl.store(out, tl.sum(sums, 1, keep_dims=True) / area)


@triton.jit(do_not_specialize=SIZES + SAMPLING, do_not_specialize_on_alignment=["planes"])
def upsample_contenders_kernel(
    planes: tl.tensor,
    contenders: tl.tensor,
    unary: tl.tensor,
    beliefs: tl.tensor,
    concepts: tl.int32,
    rows: tl.int32,
    columns: tl.int32,
    height: tl.int32,
    width: tl.int32,
    row_start: tl.int64,
    row_step: tl.int64,
    column_start: tl.int64,
    column_step: tl.int64,
    CELLS: tl.constexpr,
) -> None:
    """From rows × columns tokens to height × width cells, with their first beliefs."""
    image, cell = _image_and_cells(height * width, CELLS)
    tokens, shares = corners(
        cell // width, cell % width, rows, columns, row_start, row_step, column_start, column_step
    )
    plane, slot = rows.to(tl.int64) * columns, tl.arange(0, CONTENDERS)[None, :]
    planes += image * concepts * plane

    best, winners = tl.full((CELLS, 4), -INFINITY, tl.float32), tl.zeros((CELLS, 4), tl.int32)
    for k in range(concepts):
        scores = load_scores(planes + k * plane + tokens)
        winners, best = tl.where(scores > best, k, winners), tl.maximum(best, scores)

    priorities = tl.full((CELLS, CONTENDERS), -INFINITY, tl.float32)
    labels = tl.zeros((CELLS, CONTENDERS), tl.int32) + concepts + slot
    for k in range(concepts):
        scores = tl.where(winners == k, INFINITY, load_scores(planes + k * plane + tokens))
        priority, worst = tl.sum(scores, 1, keep_dims=True), tl.min(priorities, 1, keep_dims=True)
        last = tl.max(tl.where(priorities == worst, labels, -1), 1, keep_dims=True)
        replaced = (labels == last) & (priority > worst)
        labels, priorities = tl.where(replaced, k, labels), tl.where(replaced, priority, priorities)

    own = planes + tl.minimum(labels, concepts - 1)[:, :, None] * plane + tokens[:, None, :]
    logits = tl.where(
        labels < concepts, tl.sum(load_scores(own) * shares[:, None, :], 2), -INFINITY
    )
    at = (image * height * width + cell) * CONTENDERS + slot
    tl.store(contenders + at, tl.minimum(labels, concepts))
    tl.store(unary + at, logits)
    tl.store(beliefs + at, _softmax(logits))


@triton.jit(do_not_specialize=SIZES[1:3])
def upsample_step_kernel(
    before: tl.tensor,
    beliefs: tl.tensor,
    contenders: tl.tensor,
    unary: tl.tensor,
    colours: tl.tensor,
    pull: tl.float32,
    contrast: tl.float32,
    rows: tl.int32,
    columns: tl.int32,
    DISTANCES: tl.constexpr,
    CELLS: tl.constexpr,
) -> None:
    count = rows * columns
    image, cell = _image_and_cells(count, CELLS)
    lane, slot = tl.arange(0, 8 * DISTANCES)[None, :], tl.arange(0, CONTENDERS)[None, :]
    around, distance = lane % 8 + (lane % 8) // 4, 1 << lane // 8  # a 3 × 3 square, less its middle
    y = tl.minimum(tl.maximum(cell // columns + (around // 3 - 1) * distance, 0), rows - 1)
    x = tl.minimum(tl.maximum(cell % columns + (around % 3 - 1) * distance, 0), columns - 1)
    neighbor, squares = y * columns + x, tl.zeros((CELLS, 8 * DISTANCES), tl.float32)
    for turn in tl.static_range(3):  # green last, so that BGR gives the same bits
        plane = colours + (image * 3 + 2 * turn % 3) * count
        gap = tl.load(plane + neighbor) - tl.load(plane + cell)
        squares += gap * gap
    weights = likeness(squares, contrast)
    weights *= pull / tl.sum(weights, 1, keep_dims=True)

    own = (image * count + cell) * CONTENDERS
    theirs = (image * count + neighbor[:, :, None]) * CONTENDERS + slot[:, None, :]
    labels, votes = tl.load(contenders + theirs), tl.load(before + theirs) * weights[:, :, None]
    logits = tl.load(unary + own + slot)
    for each in tl.static_range(CONTENDERS):
        vote = votes_for(tl.load(contenders + own + each), labels, votes)
        logits += tl.where(slot == each, vote, 0.0)
    tl.store(beliefs + own + slot, _softmax(logits))


def settle_cells(
    planes: Array, pixels: Array, cells: tuple[int, int], sampling: tuple, settings: tuple
) -> tuple[Array, Array, Array]:
    """The colours, contenders and beliefs."""
    steps, distances, pull, contrast = settings[:4]
    (batch, height, width, _), slots = pixels.shape, (pixels.shape[0], *cells, CONTENDERS.value)
    colours, contenders = planes.new_empty((batch, 3, *cells)), planes.new_empty(slots, torch.int32)
    unary, before, beliefs = (planes.new_empty(slots) for _ in range(3))

    def blocks(tile: dict[str, int]) -> int:
        return batch * tiles.divide_up(cells[0] * cells[1], tile["CELLS"])

    tile, sizes = tiles.TILES.colours, (*cells, height, width, *pixels.strides)
    launch(upsample_colours_kernel, (blocks(tile), 3), pixels, colours, *sizes, tile=tile)
    tile, sizes = tiles.TILES.contenders, (*planes.shape[1:], *cells, *sampling)
    arrays = planes, contenders, unary, beliefs
    launch(upsample_contenders_kernel, (blocks(tile),), *arrays, *sizes, tile=tile)
    tile = tiles.TILES.mean_field
    shared = contenders, unary, colours, pull, contrast, *cells, distances
    for step in range(steps):
        before, beliefs = beliefs, before
        grid = (blocks(tile),)
        launch(upsample_step_kernel, grid, before, beliefs, *shared, tile=tile, as_before=step > 0)
    return colours, contenders, beliefs
