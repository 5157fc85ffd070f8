"""exp(−δ² / σ_p σ_q) over the N·κ edges, once every row's bandwidth is known."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from maviseg_kernels import tiles

_SMALLEST_BANDWIDTH = tl.constexpr(1e-6)


@triton.jit(do_not_specialize=["edges", "neighbors", "bandwidth_column"])
def affinity_kernel(
    distances: tl.tensor,
    indices: tl.tensor,
    weights: tl.tensor,
    edges: tl.int32,
    neighbors: tl.int32,
    bandwidth_column: tl.int32,
    EDGES: tl.constexpr,
) -> None:
    edge = tl.program_id(0) * EDGES + tl.arange(0, EDGES)
    mask = edge < edges
    bandwidths = distances + bandwidth_column
    own = tl.load(bandwidths + edge // neighbors * neighbors, mask, other=1.0)
    other = tl.load(
        bandwidths + tl.load(indices + edge, mask, other=0) * neighbors, mask, other=1.0
    )
    own = tl.maximum(own, _SMALLEST_BANDWIDTH).to(tl.float64)
    other = tl.maximum(other, _SMALLEST_BANDWIDTH).to(tl.float64)
    # In float64: an outlier's weights can all underflow float32 and still normalise to about 1.
    distance = tl.load(distances + edge, mask, other=0.0).to(tl.float64)
    tl.store(weights + edge, tl.exp(-distance * distance / (own * other)), mask)


def edge_weights(distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Tensor:
    weights = torch.empty_like(distances, dtype=torch.float64)
    edges, tile = distances.numel(), tiles.AFFINITY
    affinity_kernel[(triton.cdiv(edges, tile.EDGES),)](
        distances,
        indices,
        weights,
        edges,
        distances.shape[1],
        bandwidth_rank - 1,
        **tile.launch_options(),
    )
    return weights
