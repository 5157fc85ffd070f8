"""Launches the exact neighbour search. docs/internals/gpu.md walks through its kernels."""

import torch

from maviseg_kernels import tiles
from maviseg_kernels.knn_distances import KEPT, knn_distances_kernel
from maviseg_kernels.knn_narrow import NarrowRows, narrow, strides
from maviseg_kernels.knn_norms import norms_and_similarities
from maviseg_kernels.knn_select import knn_select_kernel
from maviseg_kernels.knn_settle import knn_settle_kernel
from maviseg_kernels.launching import Array, launch, planned


def _nearest_keys(rows: NarrowRows, half_norms: Array, neighbors: int) -> Array:
    batch, positions, depth = rows.values.shape
    tile, select = tiles.TILES.distances, tiles.TILES.select
    band, width = min(positions, tiles.BAND), tiles.list_width(neighbors)
    blocks, band_blocks, band_groups = (
        positions // tile["SIDE"],
        band // tile["SIDE"],
        band // tiles.GROUP,
    )
    survivors = half_norms.new_empty(
        (batch, positions, band_groups * KEPT.value), dtype=torch.int32
    )
    lists = half_norms.new_empty((batch, positions, width), dtype=torch.int64)
    arrays = rows.values, half_norms, survivors
    for turn in range(tiles.divide_up(positions, band)):
        launch(
            knn_distances_kernel,
            (batch * blocks, band_blocks),
            *arrays,
            blocks,
            band_blocks,
            depth // tile["DEPTH"],
            turn,
            tile=tile,
        )
        launch(
            knn_select_kernel,
            (batch * positions // select["ROWS"],),
            *(*arrays, lists, positions, band_groups, depth // select["DEPTH"], turn),
            *(neighbors + tiles.SETTLED_RANKS, tiles.BAND // tiles.GROUP, width),
            tile=select,
        )
    return lists


@planned
def knn(
    features: Array,
    prototypes: Array | None,
    neighbors: int,
    features_fault: Array,
    bank_fault: Array,
) -> tuple[Array, Array, Array]:
    """Sorted distances, indices and prototype similarities, from batch × T × N × d features."""
    batch, steps, tokens, channels = features.shape
    rows = narrow(features, features_fault)
    half_norms, similarities = norms_and_similarities(rows, prototypes, bank_fault)
    distances = half_norms.new_empty((batch, tokens, neighbors))
    indices = half_norms.new_empty((batch, tokens, neighbors), dtype=torch.int64)
    if neighbors:
        lists = _nearest_keys(rows, half_norms, neighbors)
        tile = tiles.TILES.settle if steps == 1 else tiles.TILES.settle_means
        _, positions, width = lists.shape
        launch(
            knn_settle_kernel,
            (batch * positions // tile["ROWS"],),
            *(features, rows.extents, rows.peaks, half_norms, lists, distances, indices),
            *(
                tokens,
                positions,
                neighbors,
                steps,
                channels,
                *strides(features.shape, features.strides),
                width,
            ),
            tile=tile,
        )
    return distances, indices, similarities
