"""One launch per step: the sparse product, fused with the restart term and the blend."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from maviseg_kernels import tiles


@triton.jit(do_not_specialize=["tokens", "capacity"])
def diffusion_kernel(
    row_offsets: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    current: tl.tensor,
    seed: tl.tensor,
    out: tl.tensor,
    spread: tl.float32,
    restart: tl.float32,
    tokens: tl.int32,
    capacity: tl.int32,
    ROWS: tl.constexpr,
    EDGES: tl.constexpr,
    CONCEPTS: tl.constexpr,
) -> None:
    rows = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    width = tl.num_programs(1).to(tl.int64) * CONCEPTS
    concepts = tl.program_id(1) * CONCEPTS + tl.arange(0, CONCEPTS)
    # Offsets and columns are clamped and masked, so that no graph can send a load out of range.
    first = tl.maximum(tl.load(row_offsets + rows, rows < tokens, other=0), 0)
    last = tl.minimum(tl.load(row_offsets + rows + 1, rows < tokens, other=0), capacity)

    terms = tl.zeros((ROWS, EDGES, CONCEPTS), tl.float32)
    for done in range(0, tl.max(last - first), EDGES):
        edges = first[:, None] + done + tl.arange(0, EDGES)[None, :]
        source = tl.load(columns + edges, edges < last[:, None], other=-1)
        weight = tl.load(values + edges, edges < last[:, None], other=0.0)
        inside = ((source >= 0) & (source < tokens))[:, :, None]
        addresses = current + source[:, :, None] * width + concepts[None, None, :]
        terms += weight[:, :, None] * tl.load(addresses, inside, other=0.0)

    at, mask = rows[:, None] * width + concepts[None, :], rows[:, None] < tokens
    tl.store(out + at, spread * tl.sum(terms, 1) + restart * tl.load(seed + at, mask), mask)


def iterate(
    row_offsets: Tensor,
    columns: Tensor,
    values: Tensor,
    field: Tensor,
    steps: Sequence[tuple[float, float]],
) -> Tensor:
    """Runs x ← spread·P·x + restart·field for each (spread, restart), from x = field."""
    tokens, concepts = field.shape
    tile = tiles.DIFFUSION
    grid = triton.cdiv(tokens, tile.ROWS), triton.cdiv(concepts, tile.CONCEPTS)
    # Padding to whole tiles aligns every gathered row, and keeps K out of the compiled kernel.
    seed, *buffers = field.new_zeros((3, tokens, grid[1] * tile.CONCEPTS))
    seed[:, :concepts] = field
    current, launch, options = seed, diffusion_kernel[grid], tile.launch_options()
    for number, step in enumerate(steps):
        out = buffers[number % 2]
        launch(
            row_offsets, columns, values, current, seed, out, *step, tokens, len(columns), **options
        )
        current = out
    return field.new_empty(field.shape).copy_(current[:, :concepts])
