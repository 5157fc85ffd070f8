"""The stages of refinement on their own: neighbours, the graph, and diffusion over it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from maviseg.backends import operators
from maviseg.common import checks
from maviseg.common.arrays import Array, as_tensor, like

NEIGHBORS, BANDWIDTH_RANK = 60, 7


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """The transition matrix P = D^-½ W D^-½ in CSR form, with any batch axes in front.

    `columns` and `values` have room for 2·N·κ entries, so that no shape depends on the data.
    Only the first `row_offsets[..., -1]` are in use.
    """

    row_offsets: Tensor
    columns: Tensor
    values: Tensor
    # What `build_graph` was given, after shrinking: neighbors, and bandwidth_rank.
    _settings: tuple[int, int] | None = None

    @property
    def tokens(self) -> int:
        return self.row_offsets.shape[-1] - 1

    def to_sparse_csr(self) -> Tensor:
        """One image's matrix as a torch sparse tensor."""
        if self.row_offsets.ndim != 1:
            raise ValueError("to_sparse_csr needs the graph of one image, not of a batch")
        used = int(self.row_offsets[-1])
        parts = self.row_offsets, self.columns[:used], self.values[:used]
        return torch.sparse_csr_tensor(*parts, (self.tokens, self.tokens), check_invariants=True)

    def __repr__(self) -> str:
        batch = tuple(self.row_offsets.shape[:-1])
        return f"Graph(tokens={self.tokens}, batch={batch}, device={self.values.device})"


def _feature_stack(features: object, time_dim: int | None) -> Tensor:
    x = as_tensor("features", features, "channels")
    return checks.with_time_axis(x, time_dim)


def knn(
    features: Array,
    neighbors: int = NEIGHBORS,
    *,
    time_dim: int | None = None,
    backend: str = "auto",
    check_finite: bool = True,
) -> tuple[Array, Array]:
    """Each token's exact nearest neighbours by cosine distance, never the token itself.

    Returns float32 distances and int64 indices, (..., N, min(neighbors, N − 1)), nearest first.
    Of identical rows, the lower index comes first. The arguments are those of `refine`.
    """
    x = _feature_stack(features, time_dim)
    neighbors, _ = checks.graph_settings(x.shape[-2], neighbors, 1)
    distances, indices, _ = operators.knn(x, None, neighbors, backend, check_finite)
    return like(features, distances), like(features, indices)


def build_graph(
    features: Tensor | np.ndarray,
    neighbors: int = NEIGHBORS,
    *,
    bandwidth_rank: int = BANDWIDTH_RANK,
    time_dim: int | None = None,
    backend: str = "auto",
    check_finite: bool = True,
) -> Graph:
    """The features' graph, to diffuse any number of fields over. Arguments are as in `refine`."""
    x = _feature_stack(features, time_dim)
    neighbors, bandwidth_rank = checks.graph_settings(x.shape[-2], neighbors, bandwidth_rank)
    distances, indices, _ = operators.rounded_knn(x, None, neighbors, backend, check_finite)
    offsets, columns, values = operators.build_graph(distances, indices, bandwidth_rank, backend)
    return Graph(offsets, columns, values, (neighbors, bandwidth_rank))


def diffuse(
    graph: Graph,
    field: Array,
    *,
    alpha: float = 0.9,
    blend: float = 0.98,
    iterations: int = 30,
    backend: str = "auto",
    check_finite: bool = True,
) -> Array:
    """Diffuse a (..., N, K) field over a graph and blend it with the original.

    The field is used as given, without the normaliser that `refine` applies first. Its leading
    axes match the graph's, or are free if the graph is one image's.
    """
    if not isinstance(graph, Graph):
        raise TypeError(f"graph must come from build_graph, not be a {type(graph).__name__}")
    values = as_tensor("field", field, "concepts")
    matrix = matrix_for(graph, "field", values.shape)
    settings = checks.diffusion_settings(alpha, blend, iterations)
    return like(field, operators.diffuse(*matrix, values, *settings, backend, check_finite))


def matrix_for(graph: Graph, name: str, shape: Sequence[int]) -> list[Tensor]:
    """The graph's three arrays, with the batch axes of a (..., N, K) field."""
    batch, parts = graph.row_offsets.shape[:-1], (graph.row_offsets, graph.columns, graph.values)
    if shape[-2] != graph.tokens or (batch and tuple(shape[:-2]) != batch):
        raise ValueError(f"{name} has shape {tuple(shape)}, which doesn't fit {graph!r}")
    if len(shape) == len(batch) + 2:
        return list(parts)
    return [part.expand(*shape[:-2], part.shape[-1]) for part in parts]


def arrays_of(graph: Graph) -> dict[str, Tensor]:
    return {
        f"the graph's {name}": getattr(graph, name) for name in ("row_offsets", "columns", "values")
    }


def require_built_with(graph: Graph, neighbors: int, bandwidth_rank: int) -> None:
    """A setting that is not the default was asked for, and must not go unheard."""
    asked = checks.graph_settings(graph.tokens, neighbors, bandwidth_rank)
    given = {
        "neighbors": neighbors != NEIGHBORS,
        "bandwidth_rank": bandwidth_rank != BANDWIDTH_RANK,
    }
    for name, wanted, own in zip(given, asked, graph._settings or (None, None), strict=True):
        if given[name] and wanted != own:
            raise ValueError(f"{name}={wanted} can't change a Graph: give it to build_graph")
