"""The pixel read-out: cells' mean colours, mean-field steps over the cells, and pixels' labels."""

import torch
import triton
import triton.language as tl

from maviseg_kernels import tiles
from maviseg_kernels.common import INFINITY
from maviseg_kernels.launching import Array, launch, planned

_GRIDS = ["rows", "columns", "height", "width"]
_STRIDES = ["row_stride", "pixel_stride", "colour_stride"]


@triton.jit
def _tap(
    target: tl.tensor, sources: tl.int32, targets: tl.int32, far: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The nearer source along one axis, or where `far` the next, with its bilinear weight."""
    place = tl.maximum((2 * target.to(tl.int64) + 1) * sources - targets, 0)
    share = (place % (2 * targets)).to(tl.float32) / (2 * targets)
    source = tl.minimum((place // (2 * targets)).to(tl.int32) + far, sources - 1)
    return source, tl.where(far == 1, share, 1 - share)


@triton.jit
def _corners(
    item: tl.tensor, rows: tl.int32, columns: tl.int32, height: tl.int32, width: tl.int32
) -> tuple[tl.tensor, tl.tensor]:
    """For a column of items of a height × width grid, their four sources and weights."""
    corner = tl.arange(0, 4)[None, :]
    y, down = _tap(item // width, rows, height, corner // 2)
    x, across = _tap(item % width, columns, width, corner % 2)
    return y * columns + x, down * across


@triton.jit
def _likeness(squared_distance: tl.tensor, contrast: tl.float32) -> tl.tensor:
    root = 1 + squared_distance / (contrast * contrast)
    return 1 / (root * root)


@triton.jit
def _first_pixel(cell: tl.tensor, cells: tl.int32, pixels: tl.int32) -> tl.tensor:
    return (2 * cell.to(tl.int64) * pixels + cells - 1) // (2 * cells)


@triton.jit(do_not_specialize=_GRIDS + _STRIDES, do_not_specialize_on_alignment=["pixels"])
def upsample_labels_colours_kernel(
    pixels: tl.tensor,
    colours: tl.tensor,
    rows: tl.int32,
    columns: tl.int32,
    height: tl.int32,
    width: tl.int32,
    row_stride: tl.int64,
    pixel_stride: tl.int64,
    colour_stride: tl.int64,
    CELLS: tl.constexpr,
    ACROSS: tl.constexpr,
) -> None:
    cell = tl.minimum(tl.program_id(0) * CELLS + tl.arange(0, CELLS)[:, None], rows * columns - 1)
    top, bottom = (
        _first_pixel(cell // columns, rows, height),
        _first_pixel(cell // columns + 1, rows, height),
    )
    left, right = (
        _first_pixel(cell % columns, columns, width),
        _first_pixel(cell % columns + 1, columns, width),
    )
    pixels += tl.program_id(1) * colour_stride
    sums = tl.zeros((CELLS, ACROSS), tl.float32)
    for y in range(tl.cdiv(height, rows)):
        for first in range(0, tl.cdiv(width, columns), ACROSS):
            x = left + first + tl.arange(0, ACROSS)[None, :]
            at, inside = (
                pixels + (top + y) * row_stride + x * pixel_stride,
                (top + y < bottom) & (x < right),
            )
            sums += tl.load(at, inside, other=0).to(tl.float32)
    area = ((bottom - top) * (right - left)).to(tl.float32)
    tl.store(
        colours + tl.program_id(1) * rows * columns + cell, tl.sum(sums, 1, keep_dims=True) / area
    )


@triton.jit(do_not_specialize=["concepts", *_GRIDS])
def upsample_labels_step_kernel(
    before: tl.tensor,
    beliefs: tl.tensor,
    planes: tl.tensor,
    wins: tl.tensor,
    colours: tl.tensor,
    winners: tl.tensor,
    pull: tl.float32,
    contrast: tl.float32,
    concepts: tl.int32,
    rows: tl.int32,
    columns: tl.int32,
    height: tl.int32,
    width: tl.int32,
    FIRST: tl.constexpr,
    DISTANCES: tl.constexpr,
    CELLS: tl.constexpr,
) -> None:
    """From rows × columns tokens to height × width cells. The FIRST has no beliefs before it."""
    cells, number = height * width, tl.program_id(0) * CELLS + tl.arange(0, CELLS)[:, None]
    cell, real = tl.minimum(number, cells - 1), number < cells
    tokens, shares = _corners(cell, rows, columns, height, width)
    lane = tl.arange(0, 8 * DISTANCES)[None, :]
    around = lane % 8 + (lane % 8) // 4  # the places of a 3 × 3 square, less its middle
    y = tl.minimum(tl.maximum(cell // width + (around // 3 - 1) * (1 << lane // 8), 0), height - 1)
    x = tl.minimum(tl.maximum(cell % width + (around % 3 - 1) * (1 << lane // 8), 0), width - 1)
    neighbor, squares = y * width + x, tl.zeros((CELLS, 8 * DISTANCES), tl.float32)
    for channel in tl.static_range(3):
        gap = tl.load(colours + channel * cells + neighbor) - tl.load(
            colours + channel * cells + cell
        )
        squares += gap * gap
    weights = _likeness(squares, contrast)
    weights *= pull / tl.sum(weights, 1, keep_dims=True)

    best, total = tl.full((CELLS, 1), -INFINITY, tl.float32), tl.zeros((CELLS, 1), tl.float32)
    winner = tl.zeros((CELLS, 1), tl.int32)
    for label in range(concepts):
        if tl.load(wins + label):
            k = tl.cast(label, tl.int64)
            logit = tl.sum(
                shares * tl.load(planes + k * rows * columns + tokens), 1, keep_dims=True
            )
            if not FIRST:
                logit += tl.sum(weights * tl.load(before + k * cells + neighbor), 1, keep_dims=True)
            tl.store(beliefs + k * cells + cell, logit, real)
            winner, top = tl.where(logit > best, label, winner), tl.maximum(best, logit)
            best, total = top, total * tl.exp(best - top) + tl.exp(logit - top)
    tl.store(winners + cell, winner, real)
    tl.debug_barrier()
    for label in range(concepts):
        if tl.load(wins + label):
            at = beliefs + tl.cast(label, tl.int64) * cells + cell
            belief = tl.exp(tl.load(at, real, other=0.0) - best) / total
            tl.debug_barrier()  # several threads hold each cell, and all must have read it
            tl.store(at, belief, real)


@triton.jit(
    do_not_specialize=["concepts", *_GRIDS, *_STRIDES], do_not_specialize_on_alignment=["pixels"]
)
def upsample_labels_pixels_kernel(
    planes: tl.tensor,
    winners: tl.tensor,
    colours: tl.tensor,
    pixels: tl.tensor,
    labels: tl.tensor,
    contrast: tl.float32,
    concepts: tl.int32,
    rows: tl.int32,
    columns: tl.int32,
    height: tl.int32,
    width: tl.int32,
    row_stride: tl.int64,
    pixel_stride: tl.int64,
    colour_stride: tl.int64,
    EDGES: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """With EDGES the planes are the cells' beliefs, and only the four corners' winners contend."""
    size = rows.to(tl.int64) * columns
    item = tl.minimum(tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)[:, None], height * width - 1)
    sources, shares = _corners(item, rows, columns, height, width)
    if EDGES:
        own = pixels + item // width * row_stride + item % width * pixel_stride
        squares = tl.zeros((PIXELS, 4), tl.float32)
        for channel in tl.static_range(3):
            gap = tl.load(colours + channel * size + sources) - tl.load(
                own + channel * colour_stride
            ).to(tl.float32)
            squares += gap * gap
        shares *= _likeness(squares, contrast)
        candidates = tl.load(winners + sources)
        beliefs = tl.load(planes + candidates[:, :, None] * size + sources[:, None, :])
        totals = tl.sum(beliefs * shares[:, None, :], 2)
        leading = totals == tl.max(totals, 1, keep_dims=True)
        winner = tl.min(tl.where(leading, candidates, concepts - 1), 1, keep_dims=True)
    else:
        best, winner = tl.full((PIXELS, 1), -INFINITY, tl.float32), tl.zeros((PIXELS, 1), tl.int32)
        for label in range(concepts):
            value = tl.sum(shares * tl.load(planes + label * size + sources), 1, keep_dims=True)
            winner, best = tl.where(value > best, label, winner), tl.maximum(best, value)
    tl.store(labels + item, winner)


def _label(planes: Array, guides: tuple, contrast: float, height: int, width: int) -> Array:
    labels, tile = planes.new_empty((height, width), dtype=torch.int32), tiles.TILES.pixels
    edges = guides[2] is not None
    strides = guides[2].strides if edges else (0, 0, 0)
    arguments = planes, *guides, labels, contrast, *planes.shape, height, width, *strides, edges
    launch(
        upsample_labels_pixels_kernel,
        (tiles.divide_up(height * width, tile["PIXELS"]),),
        *arguments,
        tile=tile,
    )
    return labels


@planned
def bilinear(planes: Array, height: int, width: int) -> tuple[Array]:
    return (_label(planes, (None, None, None), 0.0, height, width),)


@planned
def along_edges(
    planes: Array,
    wins: Array,
    pixels: Array,
    cells: tuple[int, int],
    settings: tuple[int, int, float, float, float],
) -> tuple[Array]:
    """`settings` is a maviseg.backends.edge_filter.EdgeFilter."""
    steps, distances, pull, cell_contrast, pixel_contrast = settings
    (height, width, _), count, tile = pixels.shape, cells[0] * cells[1], tiles.TILES.colours
    colours, winners = planes.new_empty((3, *cells)), planes.new_empty(cells, dtype=torch.int32)
    grid: tuple[int, ...] = tiles.divide_up(count, tile["CELLS"]), 3
    launch(
        upsample_labels_colours_kernel,
        grid,
        pixels,
        colours,
        *cells,
        height,
        width,
        *pixels.strides,
        tile=tile,
    )
    before, beliefs = (planes.new_empty((planes.shape[0], *cells)) for _ in range(2))
    tile = tiles.TILES.mean_field
    shared = planes, wins, colours, winners, pull, cell_contrast, *planes.shape, *cells
    for step in range(steps + 1):
        before, beliefs = beliefs, before
        grid = (tiles.divide_up(count, tile["CELLS"]),)
        launch(
            upsample_labels_step_kernel,
            grid,
            before,
            beliefs,
            *shared,
            step == 0,
            distances,
            tile=tile,
        )
    return (_label(beliefs, (winners, colours, pixels), pixel_contrast, height, width),)
