"""The unit rows' dot products with the prototypes, from the narrowed rows."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from maviseg_kernels import tiles
from maviseg_kernels.narrowing import SCALE, NarrowRows


@triton.jit(do_not_specialize=["tokens", "concepts"])
def similarity_kernel(  # type: ignore[no-untyped-def]
    values: tl.tensor,
    half_norms: tl.tensor,
    centre: tl.tensor,
    prototypes: tl.tensor,
    out: tl.tensor,
    tokens: tl.int32,
    concepts: tl.int32,
    channels,  # noqa: ANN001 (an annotation would stop Triton from specialising it)
    ROWS: tl.constexpr,
    CONCEPTS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    rows = (tl.program_id(0) * ROWS + tl.arange(0, ROWS)).to(tl.int64)[:, None]
    columns = (tl.program_id(1) * CONCEPTS + tl.arange(0, CONCEPTS)).to(tl.int64)[None, :]
    blocks = tl.cdiv(channels, DEPTH)
    dots = tl.zeros((ROWS, CONCEPTS), tl.float32)
    centre_part = tl.zeros((DEPTH, CONCEPTS), tl.float32)
    for block in range(blocks):
        k = block * DEPTH + tl.arange(0, DEPTH)
        mask = (columns < concepts) & (k[:, None] < channels)
        b = tl.load(prototypes + columns * channels + k[:, None], mask, other=0.0)
        a = tl.load(values + rows * blocks * DEPTH + k[None, :])
        dots = tl.dot(a, (b * SCALE).to(tl.float16), dots)
        centre_part += tl.load(centre + k)[:, None] * b
    total = dots / (SCALE * SCALE) + tl.sum(centre_part, 0, keep_dims=True)
    total = tl.where(tl.load(half_norms + rows) < 0, 0.0, total)
    tl.store(out + rows * concepts + columns, total, (rows < tokens) & (columns < concepts))


def match(rows: NarrowRows, prototypes: Tensor | None) -> Tensor:
    """N×K similarities to contiguous float32 prototypes whose entries lie within ±1."""
    concepts = 0 if prototypes is None else len(prototypes)
    out = rows.values.new_empty((rows.tokens, concepts), dtype=torch.float32)
    if prototypes is not None:
        tile = tiles.SIMILARITY
        grid = triton.cdiv(rows.tokens, tile.ROWS), triton.cdiv(concepts, tile.CONCEPTS)
        similarity_kernel[grid](
            rows.values,
            rows.half_norms,
            rows.centre,
            prototypes,
            out,
            rows.tokens,
            *prototypes.shape,
            **tile.launch_options(),
        )
    return out
