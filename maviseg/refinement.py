"""The paper's Algorithm 1."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from maviseg.backends import checks, operators
from maviseg.backends.arrays import Array, as_tensor, like
from maviseg.prototypes import PrototypeBank, prototype_rows


def refine(
    scores: Array,
    features: Tensor | np.ndarray,
    bank: PrototypeBank | Tensor | np.ndarray | None = None,
    *,
    time_dim: int | None = None,
    neighbors: int = 60,
    bandwidth_rank: int = 7,
    alpha: float = 0.9,
    blend: float = 0.98,
    iterations: int = 30,
    prototype_weight: float = 0.5,
    backend: str = "auto",
    check_finite: bool = True,
    concepts: Sequence[str] | None = None,
) -> Array:
    """Refine per-token concept scores over the image's own feature graph.

    Args:
        scores: (..., N, K). Leading axes are a batch, except `time_dim`.
        features: (..., N, d), with the same leading axes.
        bank: a `PrototypeBank`, or a (K, d) array in which a zero row means no prototype.
        time_dim: the leading axis that holds timesteps, which are averaged.
        neighbors: κ, the nearest neighbours kept per token. Shrinks to N − 1.
        bandwidth_rank: m, the neighbour whose distance sets a token's bandwidth. Shrinks to κ.
        alpha: the share that each step takes from the neighbours.
        blend: ρ, the share of the diffused field in the result.
        iterations: diffusion steps; 0 switches diffusion off.
        prototype_weight: λ, the weight of the prototype channel.
        backend: "auto", "cpu", "triton" or "torch". A named backend runs or raises.
        check_finite: refuse NaN and infinity. On a GPU this waits for the device.
        concepts: the columns' names, to match them with the rows of a `PrototypeBank`.

    Returns:
        H, (..., N, K) float32, of the same kind and device as `scores` and with no gradient.
        Its argmax over the last axis gives the labels.
    """
    s, x = _stacks(scores, features, time_dim)
    neighbors, bandwidth_rank = checks.graph_settings(x.shape[-2], neighbors, bandwidth_rank)
    alpha, blend, iterations = checks.diffusion_settings(alpha, blend, iterations)
    weight = checks.require_number("prototype_weight", prototype_weight, math.inf, inclusive=False)
    prototypes = None if bank is None else prototype_rows(bank, concepts, s.shape[-1], x)
    diffusing = iterations > 0 and alpha > 0 and blend > 0

    distances, indices, similarities = operators.knn(
        x, prototypes, neighbors if diffusing else 0, backend, check_finite
    )
    field = operators.fuse_scores(s, similarities, prototypes, weight, backend, check_finite)
    if diffusing:
        matrix = operators.build_graph(distances, indices, bandwidth_rank, backend)
        field = operators.diffuse(*matrix, field, alpha, blend, iterations, backend, False)
    return like(scores, field)


def _stacks(scores: object, features: object, time_dim: int | None) -> tuple[Tensor, Tensor]:
    s, x = as_tensor("scores", scores), as_tensor("features", features)
    if s.shape[:-1] != x.shape[:-1]:
        raise ValueError(
            f"scores {tuple(s.shape)} and features {tuple(x.shape)} must agree on every axis but "
            "the last"
        )
    checks.require_same_device("scores", s, "features", x)
    checks.require_size("features", x, "channels", checks.MAX_CHANNELS)
    checks.require_size("scores", s, "concepts", checks.MAX_CONCEPTS)
    return checks.with_time_axis(s, time_dim), checks.with_time_axis(x, time_dim)
