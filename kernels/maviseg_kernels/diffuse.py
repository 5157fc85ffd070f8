"""One launch per step: the sparse product, fused with the restart term and the blend."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from maviseg_kernels import tiles
from maviseg_kernels.common import INFINITY, image_and_block, magnitude, report
from maviseg_kernels.launching import launch


@triton.jit(do_not_specialize=["tokens", "concepts", "capacity", "graphs"])
def diffuse_kernel(
    current: tl.tensor,
    out: tl.tensor,
    spread: tl.float32,
    restart: tl.float32,
    row_offsets: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    field: tl.tensor,
    fault: tl.tensor,
    tokens: tl.int32,
    concepts: tl.int32,
    capacity: tl.int32,
    graphs: tl.int32,
    FIRST: tl.constexpr,
    LAST: tl.constexpr,
    ROWS: tl.constexpr,
    EDGES: tl.constexpr,
    UNROLL: tl.constexpr,
    CONCEPTS: tl.constexpr,
) -> None:
    """Between the FIRST and the LAST step rows are padded to whole tiles, which aligns them."""
    image, block = image_and_block(tl.cdiv(tokens, ROWS))
    padded = tl.num_programs(1).to(tl.int64) * CONCEPTS
    in_width = concepts.to(tl.int64) if FIRST else padded
    out_width = concepts.to(tl.int64) if LAST else padded
    # A warp takes one row and EDGES edges at a time, so the final sum needs few shuffles.
    row = block * ROWS + tl.arange(0, ROWS)[:, None, None]
    lane = tl.arange(0, EDGES)[None, :, None]
    k = tl.program_id(1) * CONCEPTS + tl.arange(0, CONCEPTS)[None, None, :]
    graph = image % graphs
    row_offsets += graph * (tokens + 1) + row
    columns += graph * capacity
    values += graph * capacity
    current += image * tokens * in_width + k

    # Offsets and columns are clamped and masked, so that no graph can send a load out of range.
    first = tl.maximum(tl.load(row_offsets, row < tokens, other=0), 0)
    last = tl.minimum(tl.load(row_offsets + 1, row < tokens, other=0), capacity)
    terms = tl.zeros((ROWS, EDGES, CONCEPTS), tl.float32)
    for done in range(0, tl.max(last - first), EDGES * UNROLL):
        for part in tl.static_range(UNROLL):
            edge = first + done + part * EDGES + lane
            source = tl.load(columns + edge, edge < last, other=-1)
            inside = (source >= 0) & (source < tokens)
            if FIRST:
                inside &= k < concepts
            neighbor = tl.load(current + source * in_width, inside, other=0.0)
            terms += tl.load(values + edge, edge < last, other=0.0) * neighbor

    token, mask = image * tokens + row, (row < tokens) & (k < concepts)
    start = tl.load(field + token * concepts + k, mask, other=0.0)
    if FIRST:
        report(fault, magnitude(start) == INFINITY)
    result = spread * tl.sum(terms, 1, keep_dims=True) + restart * start
    tl.store(out + token * out_width + k, result, mask if LAST else row < tokens)


def diffuse(
    matrix: tuple[Tensor, Tensor, Tensor],
    field: Tensor,
    steps: Sequence[Sequence[float]],
    fault: Tensor,
) -> Tensor:
    """Runs x ← spread·P·x + restart·field for each step, from x = field.

    All arrays are contiguous. The matrix has one graph for each image, or one for all.
    """
    (batch, tokens, concepts), tile = field.shape, tiles.TILES.diffuse
    panels = tiles.divide_up(concepts, tile["CONCEPTS"])
    grid = batch * tiles.divide_up(tokens, tile["ROWS"]), panels
    buffers = [field.new_empty((batch, tokens, panels * tile["CONCEPTS"])) for _ in range(2)]
    shared = *matrix, field, fault, tokens, concepts, *reversed(matrix[1].shape)
    current, result, repeat = field, torch.empty_like(field), None
    for number, (spread, restart, _) in enumerate(steps):
        first, last = number == 0, number == len(steps) - 1
        out = result if last else buffers[number % 2]
        if repeat and not last:
            repeat(current, out, spread, restart)
        else:
            again = launch(
                diffuse_kernel, grid, current, out, spread, restart, *shared, first, last, tile=tile
            )
            repeat = None if first else again
        current = out
    return result
