"""One pass over the narrowed rows for their squared norms and their prototype similarities.

Tensor cores truncate as they add. The norms come from the same `tl.dot` as the search's products,
so they are truncated alike, and two copies of a row lie at a distance of exactly 0.
"""

import triton
import triton.language as tl

from maviseg_kernels import tiles
from maviseg_kernels.common import INFINITY, image_and_block, largest_magnitude, only_if, report
from maviseg_kernels.knn_narrow import SCALE, NarrowRows
from maviseg_kernels.knn_order import token_at
from maviseg_kernels.launching import Array, launch


@triton.jit
def _divisor(peak: tl.tensor) -> tl.tensor:
    """A power of two that brings a prototype within ±2, and rounds nothing."""
    exponent = tl.maximum(peak.to(tl.int64, bitcast=True) >> 52, 1)
    return (exponent << 52).to(tl.float64, bitcast=True)


@triton.jit(do_not_specialize=["concepts", "channels", "depth"])
def knn_bank_kernel(
    prototypes: tl.tensor,
    centres: tl.tensor,
    peaks: tl.tensor,
    centre_dots: tl.tensor,
    halves: tl.tensor,
    fault: tl.tensor,
    concepts: tl.int32,
    channels: tl.int32,
    depth: tl.int32,
    LENGTH: tl.constexpr,
) -> None:
    """Each prototype's largest magnitude, its product with each image's centre, and its `halves`.

    Those are two float16 rows that sum to it, once scaled. Prototypes can be so alike that one
    would blur the margins between them.
    """
    image, concept = image_and_block(concepts)
    prototype = prototypes + concept.to(tl.int64) * channels
    peak = largest_magnitude(prototype, channels, LENGTH)
    tl.store(peaks + concept, peak)
    report(fault, peak == INFINITY)
    halves += 2 * concept.to(tl.int64) * depth
    terms, inverse = tl.zeros((LENGTH,), tl.float64), 1 / _divisor(peak)
    for first in range(0, depth, LENGTH):
        k = first + tl.arange(0, LENGTH)
        value = tl.load(prototype + k, k < channels, other=0.0).to(tl.float64)
        terms += value * tl.load(centres + image * depth + k, k < channels, other=0.0)
        scaled = (value * inverse).to(tl.float32) * SCALE
        upper, wanted = scaled.to(tl.float16), only_if(image == 0, k < depth)
        tl.store(halves + k, upper, wanted)
        tl.store(halves + depth + k, scaled - upper.to(tl.float32), wanted)
    tl.store(centre_dots + image * concepts + concept, tl.sum(terms))


@triton.jit(do_not_specialize=["tokens", "positions", "depth_blocks", "concepts"])
def knn_norms_kernel(
    values: tl.tensor,
    extents: tl.tensor,
    centre_dots: tl.tensor,
    halves: tl.tensor,
    prototype_peaks: tl.tensor,
    half_norms: tl.tensor,
    similarities: tl.tensor,
    tokens: tl.int32,
    positions: tl.int32,
    depth_blocks: tl.int32,
    concepts: tl.int32,
    HAS_BANK: tl.constexpr,
    ROWS: tl.constexpr,
    CONCEPTS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> None:
    image, block = image_and_block(positions // ROWS)
    lanes, depth = tl.arange(0, ROWS), depth_blocks * DEPTH
    position = block * ROWS + lanes
    own = values + (image * positions + block * ROWS) * depth
    squares = tl.zeros((ROWS, ROWS), tl.float32)
    if HAS_BANK:
        half = (2 * tl.program_id(1) * CONCEPTS + tl.arange(0, 2 * CONCEPTS)).to(tl.int64)[None, :]
        halves += tl.minimum(half, 2 * concepts - 1) * depth
        dots = tl.zeros((ROWS, 2 * CONCEPTS), tl.float32)
    for step in range(depth_blocks):
        k = step * DEPTH + tl.arange(0, DEPTH)
        a = tl.load(own + lanes[:, None] * depth + k[None, :])
        squares = tl.dot(a, tl.trans(a), squares)
        if HAS_BANK:
            dots = tl.dot(a, tl.load(halves + k[:, None]), dots)

    token = token_at(position, positions)
    nonzero = tl.load(extents + image * positions + position) >= 0
    half_norm = 0.5 * tl.sum(tl.where(lanes[:, None] == lanes[None, :], squares, 0.0), 1)
    half_norm = tl.where(token < tokens, tl.where(nonzero, half_norm, -1.0), INFINITY)
    tl.store(half_norms + image * positions + position, half_norm)
    if HAS_BANK:
        concept = (tl.program_id(1) * CONCEPTS + tl.arange(0, CONCEPTS)).to(tl.int64)[None, :]
        upper, lower = tl.split(tl.reshape(dots, (ROWS, CONCEPTS, 2)))
        divisor = _divisor(tl.load(prototype_peaks + concept, concept < concepts, other=0.0))
        total = ((upper + lower) / (SCALE * SCALE)).to(tl.float64) * divisor
        peak = largest_magnitude(prototype_peaks, concepts, CONCEPTS)
        peak = tl.where(peak > 0, peak, 1.0)
        total += tl.load(centre_dots + image * concepts + concept, concept < concepts, other=0.0)
        total *= tl.minimum(tl.maximum(peak, 1e-25), 1e25) / peak  # as scaled_prototypes does
        tl.store(
            similarities + (image * tokens + token[:, None]) * concepts + concept,
            tl.where(nonzero[:, None], total, 0.0),
            (token[:, None] < tokens) & (concept < concepts),
        )


def norms_and_similarities(
    rows: NarrowRows, prototypes: Array | None, bank_fault: Array
) -> tuple[Array, Array]:
    """½‖row‖² by position, −1 for a zero row and infinite for padding; batch × N × K products."""
    (batch, positions, depth), tokens = rows.values.shape, rows.peaks.shape[1]
    concepts, channels = (0, 0) if prototypes is None else prototypes.shape
    half_norms = rows.extents.new_empty((batch, positions))
    similarities = half_norms.new_empty((batch, tokens, concepts))
    peaks, centre_dots, halves, tile = None, None, None, tiles.TILES.norms
    if prototypes is not None:
        peaks, centre_dots = map(rows.peaks.new_empty, [(concepts,), (batch, concepts)])
        halves = rows.values.new_empty((concepts, 2, depth))
        arrays = prototypes, rows.centres, peaks, centre_dots, halves, bank_fault
        launch(
            knn_bank_kernel,
            (batch * concepts,),
            *arrays,
            concepts,
            channels,
            depth,
            tile=tiles.TILES.vector,
        )
    grid = batch * positions // tile["ROWS"], max(tiles.divide_up(concepts, tile["CONCEPTS"]), 1)
    launch(
        knn_norms_kernel,
        grid,
        *(rows.values, rows.extents, centre_dots, halves, peaks, half_norms, similarities),
        *(tokens, positions, depth // tile["DEPTH"], concepts, prototypes is not None),
        tile=tile,
    )
    return half_norms, similarities
