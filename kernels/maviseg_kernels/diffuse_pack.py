"""What diffusion does once, before its steps: checking and aligning the field and the matrix.

The field is cut into *panels* of CONCEPTS columns, so that a token's row is one cache line. Each
row of the matrix is padded to whole *chunks* of entries, so that a step's loop needs no mask.
"""

import triton
import triton.language as tl

from maviseg_kernels.common import INFINITY, best_and_margin, image_and_block, magnitude, report


@triton.jit(
    do_not_specialize=["tokens", "concepts", "graphs", "capacity", "room"],
    do_not_specialize_on_alignment=["row_offsets", "columns", "values", "field"],
)
def diffuse_pack_kernel(
    row_offsets: tl.tensor,
    columns: tl.tensor,
    values: tl.tensor,
    field: tl.tensor,
    fault: tl.tensor,
    contrasts: tl.tensor,
    start: tl.tensor,
    spans: tl.tensor,
    sources: tl.tensor,
    weights: tl.tensor,
    tokens: tl.int32,
    concepts: tl.int32,
    graphs: tl.int32,
    room: tl.int32,
    capacity: tl.int32,
    CHUNK: tl.constexpr,
    CONCEPTS: tl.constexpr,
    ROWS: tl.constexpr,
    EDGES: tl.constexpr,
) -> None:
    """Copies the field to its panels in `start`, and the matrix to its chunks.

    `contrasts` gets each token's spread of scores and its best one's lead, and `spans` its first
    chunk and how many it has. A graph has `room` for that many chunks.
    """
    image, block = image_and_block(tl.cdiv(tokens, ROWS))
    row, lanes = block * ROWS + tl.arange(0, ROWS)[:, None], tl.arange(0, CONCEPTS)[None, :]
    real, token, panels = row < tokens, image * tokens + row, tl.cdiv(concepts, CONCEPTS)
    low = tl.full((ROWS, CONCEPTS), INFINITY, tl.float32)
    best, second = -low, -low
    for panel in range(panels):
        k = panel * CONCEPTS + lanes
        scores = tl.load(field + token * concepts + k, real & (k < concepts), other=0.0)
        at = ((image * panels + panel) * tokens + row) * CONCEPTS + lanes
        tl.store(start + at, scores, real)
        broken = magnitude(scores) == INFINITY
        report(fault, broken)
        low = tl.minimum(low, tl.where(broken, -INFINITY, tl.where(k < concepts, scores, INFINITY)))
        scores = tl.where(k < concepts, tl.where(broken, 0.0, scores), -INFINITY)
        best, second = tl.maximum(best, scores), tl.maximum(second, tl.minimum(best, scores))
    contrasts += 2 * image * tokens + row
    highest, lead = best_and_margin(best, second)
    tl.store(contrasts, highest - tl.min(low, 1, keep_dims=True), real)
    tl.store(contrasts + tokens, lead, real)
    if image >= graphs:
        return

    # Offsets and columns are clamped and masked, so that no graph can send an access out of range.
    row_offsets += image * (tokens + 1) + row
    first = tl.minimum(tl.maximum(tl.load(row_offsets, real, other=0), 0), capacity)
    last = tl.minimum(tl.maximum(tl.load(row_offsets + 1, real, other=0), first), capacity)
    # A spare chunk for each row leaves room for its padding, with no prefix sum.
    first_chunk, chunks = first // CHUNK + row, tl.cdiv(last - first, CHUNK)
    tl.store(spans + 2 * token, first_chunk, real)
    tl.store(spans + 2 * token + 1, chunks, real)
    for done in range(0, tl.max(chunks) * CHUNK, EDGES):
        rank = done + tl.arange(0, EDGES)[None, :]
        entry = image * capacity + first + rank
        source = tl.load(columns + entry, rank < last - first, other=-1)
        inside = (source >= 0) & (source < tokens)
        slot, padded = (image * room + first_chunk) * CHUNK + rank, rank < chunks * CHUNK
        tl.store(sources + slot, tl.where(inside, source, row), padded)
        tl.store(weights + slot, tl.load(values + entry, inside, other=0.0), padded)
