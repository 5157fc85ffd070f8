"""The paper's Algorithm 1."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from maviseg.backends import choice, operators
from maviseg.backends.faults import Faults
from maviseg.common import checks
from maviseg.common.arrays import Array, as_tensor, like
from maviseg.core.prototypes import PrototypeBank, prototype_rows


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

    Tokens are rows. An H×W×K map would be taken for a batch of H: give maps to `refine_maps`.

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
    settings = neighbors, bandwidth_rank, alpha, blend, iterations, weight
    return like(scores, _refine(s, x, prototypes, *settings, backend, check_finite))


def _algorithm(
    scores: Tensor,
    features: Tensor,
    prototypes: Tensor | None,
    neighbors: int,
    bandwidth_rank: int,
    alpha: float,
    blend: float,
    iterations: int,
    weight: float,
    backend: str,
    faults: Faults,
) -> Tensor:
    if scores.shape[-1] == 1:
        checks.warn_of_one_class()
    diffusing = iterations > 0 and alpha > 0 and blend > 0
    stages = choice.choose(backend, features)
    s, x = operators.batched(scores, 3), operators.batched(features, 3)
    if diffusing and neighbors and hasattr(stages, "all_stages"):
        settings = (neighbors, bandwidth_rank), (alpha, blend, iterations), weight
        return operators.unbatched(
            stages.all_stages(s, x, prototypes, *settings, faults), scores, 3
        )

    distances, indices, similarities = stages.knn(
        x, prototypes, neighbors * diffusing, faults, rounded=True
    )
    field = stages.fuse_scores(s, similarities, prototypes, weight, faults)
    if diffusing and neighbors:
        matrix = stages.build_graph(distances, indices, bandwidth_rank)
        field = stages.diffuse(matrix, field, alpha, blend, iterations, faults)
    elif diffusing:  # a lone token has no edges
        field *= 1 - blend * alpha
    return operators.unbatched(field, scores, 3)


# One operator for all the stages, so that a GPU call waits for its checks only once.
_refine = operators.register(
    "refine(Tensor scores, Tensor features, Tensor? prototypes, SymInt neighbors,"
    " SymInt bandwidth_rank, float alpha, float blend, SymInt iterations, float weight,"
    " str backend, bool check_finite) -> Tensor",
    _algorithm,
    operators.fake_field,
)


def _stacks(scores: object, features: object, time_dim: int | None) -> tuple[Tensor, Tensor]:
    s = as_tensor("scores", scores, "concepts")
    x = as_tensor("features", features, "channels")
    if s.shape[:-1] != x.shape[:-1]:
        raise ValueError(
            f"scores {tuple(s.shape)} and features {tuple(x.shape)} must agree on every axis but "
            "the last"
        )
    checks.require_same_device("scores", s, "features", x)
    return checks.with_time_axis(s, time_dim), checks.with_time_axis(x, time_dim)
