"""What the experiments on convergence and on the graph measure, besides accuracy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maviseg.core.graph import Graph, knn
from maviseg.core.staged import Settings, StagedRefinement


def residuals(
    graph: Graph, fused: Tensor, alpha: float, steps: Sequence[int]
) -> list[float | None]:
    """‖F(t) − F(t−1)‖ / ‖F(t)‖ at each of `steps`, in float64 since they get very small."""
    matrix = Graph(
        graph.row_offsets.cpu(), graph.columns.cpu(), graph.values.cpu().double()
    ).to_sparse_csr()
    current = fused = fused.cpu().double()
    history: list[float | None] = [None]
    for _ in range(max(steps)):
        current, previous = alpha * (matrix @ current) + (1 - alpha) * fused, current
        history.append(float((current - previous).norm() / current.norm().clamp(min=1e-300)))
    return [history[step] for step in steps]


def locality(
    refinement: StagedRefinement, settings: Settings, pixels_by_token: np.ndarray
) -> dict[str, Any]:
    """The mean degree, and how much of each present class's affinity stays within it."""
    from scipy import sparse

    found = knn(refinement.features, settings["neighbors"], time_dim=0, backend=settings["backend"])
    distances, indices = found[0].cpu().double(), found[1].cpu()
    tokens, neighbors = indices.shape
    bandwidths = distances[:, min(settings["bandwidth_rank"], neighbors) - 1].clamp(min=1e-6)
    weights = torch.exp(-distances.square() / (bandwidths[:, None] * bandwidths[indices]))
    rows = np.arange(tokens).repeat(neighbors)
    directed = sparse.csr_array(
        (weights.flatten().numpy(), (rows, indices.flatten().numpy())), (tokens, tokens)
    )
    affinity = directed.maximum(directed.T)

    owner = np.where(pixels_by_token.any(1), pixels_by_token.argmax(1), -1)
    members = (owner[:, None] == np.unique(owner[owner >= 0])).astype(float)
    shares = ((affinity @ members) * members).sum(0) / np.maximum(affinity.sum(1) @ members, 1e-300)
    return {
        "degree": int(refinement.build_graph(settings).row_offsets[-1]) / tokens,
        "in_class": shares.tolist(),
        "concentration": (shares / members.mean(0)).tolist(),
    }
