"""The paper's Algorithm 1."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from maviseg.backends import choice, operators
from maviseg.backends.faults import Faults
from maviseg.backends.registration import register
from maviseg.common import checks, outputs
from maviseg.common.arrays import Array, as_tensor, like
from maviseg.core import graph as graphs
from maviseg.core.graph import Graph
from maviseg.core.prototypes import PrototypeBank, prototype_rows


def refine(
    scores: Array,
    features: Tensor | np.ndarray | Graph,
    bank: PrototypeBank | Tensor | np.ndarray | None = None,
    *,
    time_dim: int | None = None,
    neighbors: int = graphs.NEIGHBORS,
    bandwidth_rank: int = graphs.BANDWIDTH_RANK,
    alpha: float = 0.9,
    blend: float = 0.98,
    iterations: int = 30,
    prototype_weight: float = 0.5,
    backend: str = "auto",
    check_finite: bool = True,
    concepts: Sequence[str] | None = None,
    out: Array | None = None,
) -> Array:
    """Refine per-token concept scores over the image's own feature graph.

    Tokens are rows. An H×W×K map would be taken for a batch of H: give maps to `refine_maps`.

    Args:
        scores: (..., N, K). Leading axes are a batch, except `time_dim`.
        features: (..., N, d), with the same leading axes. Or their `Graph`, which spares the search
            for neighbours, but can't be used with a bank.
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
        out: a float32 array to write the result into, which is then returned.

    Returns:
        H, (..., N, K) float32, of the same kind and device as `scores` and with no gradient.
        Its argmax over the last axis gives the labels.
    """
    s = checks.with_time_axis(as_tensor("scores", scores, "concepts"), time_dim)
    diffusion = checks.diffusion_settings(alpha, blend, iterations)
    weight = checks.require_number("prototype_weight", prototype_weight, math.inf, inclusive=False)
    how = backend, check_finite
    if isinstance(features, Graph):
        if bank is not None:
            raise ValueError("a bank is compared with the features: pass those, not their Graph")
        graphs.require_built_with(features, neighbors, bandwidth_rank)
        target = _output(out, s, graphs.arrays_of(features))
        matrix = graphs.matrix_for(features, "scores", _shape_of_result(s))
        result = _refine_over_graph(s, *matrix, *diffusion, *how, out=target)
    else:
        x = checks.with_time_axis(_features_for(scores, features), time_dim)
        checks.require_same_device("scores", s, "features", x)
        graph = checks.graph_settings(x.shape[-2], neighbors, bandwidth_rank)
        prototypes = None if bank is None else prototype_rows(bank, concepts, s.shape[-1], x)
        target = _output(out, s, {"features": x, "bank": prototypes})
        result = _refine(s, x, prototypes, *graph, *diffusion, weight, *how, out=target)
    return like(scores, result) if out is None else out


def _diffuses(alpha: float, blend: float, iterations: int) -> bool:
    return iterations > 0 and alpha > 0 and blend > 0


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
    out: Tensor | None = None,
) -> Tensor:
    if scores.shape[-1] == 1:
        checks.warn_of_one_class()
    diffusing = _diffuses(alpha, blend, iterations)
    stages = choice.choose(backend, features)
    s, x = operators.batched(scores, 3), operators.batched(features, 3)
    out = operators.batched_out(out, 2)
    if diffusing and neighbors and hasattr(stages, "all_stages"):
        settings = (neighbors, bandwidth_rank), (alpha, blend, iterations), weight
        return operators.unbatched(
            stages.all_stages(s, x, prototypes, *settings, faults, out), scores, 3
        )

    distances, indices, similarities = stages.knn(
        x, prototypes, neighbors * diffusing, faults, rounded=True
    )
    field = stages.fuse_scores(s, similarities, prototypes, weight, faults)
    if diffusing and neighbors:
        matrix = stages.build_graph(distances, indices, bandwidth_rank)
        field = stages.diffuse(matrix, field, alpha, blend, iterations, faults, out)
    elif diffusing:  # a lone token has no edges
        field *= 1 - blend * alpha
    return operators.unbatched(field, scores, 3)


def _over_graph(
    scores: Tensor,
    row_offsets: Tensor,
    columns: Tensor,
    values: Tensor,
    alpha: float,
    blend: float,
    iterations: int,
    backend: str,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    if scores.shape[-1] == 1:
        checks.warn_of_one_class()
    checks.require_same_device("scores", scores, "graph", values)
    s = operators.batched(scores, 3)
    no_similarities = values.new_empty((len(s), s.shape[2], 0))
    field = choice.choose(backend, s).fuse_scores(s, no_similarities, None, 0.0, faults)
    field = operators.unbatched(field, scores, 3)
    if not _diffuses(alpha, blend, iterations):
        return field
    settings = alpha, blend, iterations, backend, faults, out
    return operators.diffuse_now(row_offsets, columns, values, field, *settings)


# One operator for all the stages, so that a GPU call waits for its checks only once.
_refine = register(
    "refine(Tensor scores, Tensor features, Tensor? prototypes, SymInt neighbors,"
    " SymInt bandwidth_rank, float alpha, float blend, SymInt iterations, float weight,"
    " str backend, bool check_finite) -> Tensor",
    _algorithm,
    operators.fake_field,
    takes_out=True,
)
_refine_over_graph = register(
    "_refine_over_graph(Tensor scores, Tensor row_offsets, Tensor columns, Tensor values,"
    " float alpha, float blend, SymInt iterations, str backend, bool check_finite) -> Tensor",
    _over_graph,
    operators.fake_field,
    takes_out=True,
)


def _features_for(scores: Tensor | np.ndarray, features: object) -> Tensor:
    x = as_tensor("features", features, "channels")
    if scores.shape[:-1] != x.shape[:-1]:
        raise ValueError(
            f"scores {tuple(scores.shape)} and features {tuple(x.shape)} must agree on every axis "
            "but the last"
        )
    return x


def _shape_of_result(scores: Tensor) -> tuple[int, ...]:
    return (*scores.shape[:-3], *scores.shape[-2:])


def _output(out: object, scores: Tensor, others: Mapping[str, Tensor | None]) -> Tensor | None:
    if out is None:
        return None
    inputs = {"scores": scores, **others}
    return outputs.for_scores(out, _shape_of_result(scores), scores.device, inputs)
