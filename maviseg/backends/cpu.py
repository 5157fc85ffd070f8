"""backend="cpu": allocates the results and hands their addresses to the C++ kernels."""

import os
import warnings
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

import maviseg._cpu as kernels
from maviseg.backends import edge_filter, schedule, threads
from maviseg.backends.faults import Faults
from maviseg.backends.interface import SCORE_LIMITS, Matrix, empty_matrix
from maviseg.backends.sampling import ReadoutPlan
from maviseg.backends.torch import stages as torch_backend

_DTYPES = {getattr(torch, name): dtype for name, dtype in kernels.Dtype.__members__.items()}
_SUPPORTED = kernels.instruction_sets()
# Shorter rows lose the most by rounding, and are quick to measure in float.
_FEWEST_CHANNELS_ROUNDED = 128
# By the memory of a graph's values, so that each goes when its graph does.
_tours: weakref.WeakKeyDictionary[torch.UntypedStorage, kernels.KeptTour] = (
    weakref.WeakKeyDictionary()
)


def context() -> kernels.Context:
    name = os.environ.get("MAVISEG_CPU_ISA", "").lower()
    if name and name not in _SUPPORTED:
        raise ValueError(f"MAVISEG_CPU_ISA is {name!r}, but this processor runs only {_SUPPORTED}")
    return kernels.Context(name, threads.native_threads(), openmp=not threads.in_forked_child())


def instruction_set() -> str:
    return context().instruction_set


def release_memory() -> int:
    _tours.clear()
    return kernels.release_scratch()


class _Bank:
    """Holds the arrays whose addresses it gives."""

    def __init__(self, prototypes: Tensor | None, faults: Faults) -> None:
        self.prototypes: tuple[int, Sequence[int], float] = 0, (0, 0), 1
        self.has_prototype = 0
        if prototypes is not None:
            self._rows, scale = torch_backend.scaled_prototypes(prototypes, faults)
            self._matched = _matched(prototypes)
            self.prototypes = self._rows.data_ptr(), self._rows.shape, float(scale)
            self.has_prototype = self._matched.data_ptr()


def _matched(prototypes: Tensor) -> Tensor:
    return prototypes.any(dim=1).contiguous()


def _described(array: Tensor) -> tuple[int, kernels.Dtype, Sequence[int]]:
    return array.data_ptr(), _DTYPES[array.dtype], array.shape


def _float_or_double(scores: Tensor) -> Tensor:
    return (scores if scores.dtype == torch.float64 else scores.float()).contiguous()


def _or_empty(out: Tensor | None, like: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return like.new_empty(shape, dtype=dtype) if out is None else out


def _scores_and_field(scores: Tensor, out: Tensor | None = None) -> tuple[Tensor, Tensor]:
    scores = _float_or_double(scores)
    batch, _, tokens, concepts = scores.shape
    return scores, _or_empty(out, scores, (batch, tokens, concepts), torch.float32)


def _schedules(
    *settings: Any,
) -> tuple[schedule.Schedule, schedule.Schedule, schedule.SeriesLimits]:
    return (
        schedule.power_iteration(*settings),
        schedule.chebyshev_series(*settings),
        schedule.SERIES_LIMITS,
    )


def _worth_rounding(features: Tensor) -> bool:
    return features.shape[-1] >= _FEWEST_CHANNELS_ROUNDED


def _report_fusing(outcomes: Sequence[kernels.FuseOutcome], faults: Faults) -> None:
    faults.report("scores", not all(each.finite for each in outcomes))
    faults.report("mask", any(each.partly_masked for each in outcomes))
    faults.report("range", not all(each.in_range for each in outcomes))


def _report_diffusing(outcomes: Sequence[kernels.DiffuseOutcome], faults: Faults) -> None:
    faults.report("field", not all(each.finite for each in outcomes))
    if faults.checking and (unreached := sum(each.unreached for each in outcomes)):
        warnings.warn(
            f"{unreached:,} tokens score the same for every concept, as when no click reaches "
            "them, so their argmax is label 0. Add clicks, or raise neighbors",
            stacklevel=3,
        )


def knn_with_reports(
    features: Tensor,
    prototypes: Tensor | None,
    neighbors: int,
    faults: Faults,
    basis_size: int = kernels.CHOOSE_BASIS,
    rounded: bool = False,
) -> tuple[tuple[Tensor, Tensor, Tensor], list[kernels.KnnReport]]:
    """`knn`, and what each search did. Tests force a plan with `basis_size`; 0 is whole rows."""
    rows, concepts = (
        (features.shape[0], features.shape[2]),
        0 if prototypes is None else len(prototypes),
    )
    distances = features.new_empty((*rows, neighbors), dtype=torch.float32)
    indices = features.new_empty((*rows, neighbors), dtype=torch.int64)
    similarities = features.new_empty((*rows, concepts), dtype=torch.float32)
    results = distances, indices, similarities
    if not (neighbors or concepts or faults.checking):
        return results, []
    bank = _Bank(prototypes, faults)
    reports = kernels.knn(
        context(),
        features=(*_described(features), features.stride()),
        check_finite=faults.checking,
        prototypes=bank.prototypes,
        neighbors=neighbors,
        rounded=rounded,
        basis_size=basis_size,
        distances=distances.data_ptr(),
        indices=indices.data_ptr(),
        similarities=similarities.data_ptr(),
    )
    return results, reports


def knn(
    features: Tensor,
    prototypes: Tensor | None,
    neighbors: int,
    faults: Faults,
    rounded: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    rounded &= _worth_rounding(features)
    return knn_with_reports(features, prototypes, neighbors, faults, rounded=rounded)[0]


def fuse_scores(
    scores: Tensor, similarities: Tensor, prototypes: Tensor | None, weight: float, faults: Faults
) -> Tensor:
    scores, field = _scores_and_field(scores)
    matched = None if prototypes is None else _matched(prototypes)
    outcomes = kernels.fuse_scores(
        context(),
        scores=_described(scores),
        similarities=0 if matched is None else similarities.data_ptr(),
        has_prototype=0 if matched is None else matched.data_ptr(),
        weight=weight,
        limits=SCORE_LIMITS,
        field=field.data_ptr(),
    )
    _report_fusing(outcomes, faults)
    return field


def build_graph(distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Matrix:
    matrix = empty_matrix(distances)
    kernels.build_graph(
        context(),
        distances=distances.data_ptr(),
        indices=indices.data_ptr(),
        shape=distances.shape,
        bandwidth_rank=bandwidth_rank,
        matrix=[part.data_ptr() for part in matrix],
    )
    return matrix


def diffuse(
    matrix: Matrix,
    field: Tensor,
    alpha: float,
    blend: float,
    iterations: int,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    result = _or_empty(out, field, field.shape, field.dtype)
    # Taken out while it is in use, so that another thread makes its own.
    tour = _tours.pop(values := matrix[2].untyped_storage(), None) or kernels.KeptTour()
    outcomes = kernels.diffuse(
        context(),
        matrix=[part.data_ptr() for part in matrix],
        graphs=matrix[1].shape[0],
        capacity=matrix[1].shape[1],
        field=field.data_ptr(),
        shape=field.shape,
        schedules=_schedules(alpha, blend, iterations),
        result=result.data_ptr(),
        kept=tour,
    )
    _tours[values] = tour
    _report_diffusing(outcomes, faults)
    return result


def all_stages(
    scores: Tensor,
    features: Tensor,
    prototypes: Tensor | None,
    graph: tuple[int, int],
    diffusion: tuple[float, float, int],
    weight: float,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    (scores, result), bank = _scores_and_field(scores, out), _Bank(prototypes, faults)
    outcomes = kernels.refine(
        context(),
        scores=_described(scores),
        features=(*_described(features), features.stride()),
        check_finite=faults.checking,
        neighbors=graph[0],
        rounded=_worth_rounding(features),
        bandwidth_rank=graph[1],
        prototypes=bank.prototypes,
        has_prototype=bank.has_prototype,
        weight=weight,
        limits=SCORE_LIMITS,
        schedules=_schedules(*diffusion),
        result=result.data_ptr(),
    )
    _report_fusing([fused for fused, _ in outcomes], faults)
    _report_diffusing([diffused for _, diffused in outcomes], faults)
    return result


def _relative_scores(scores: Tensor, only_winners: bool, faults: Faults) -> Tensor:
    scores = _float_or_double(scores)
    planes = scores.new_empty(scores.shape, dtype=torch.float32)
    finite = kernels.relative_scores(context(), _described(scores), only_winners, planes.data_ptr())
    faults.report("planes", not finite)
    return planes


def upsample(
    scores: Tensor,
    pixels: Tensor | None,
    plan: ReadoutPlan,
    classes: Sequence[int] | None,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    if plan.logits:
        planes = edge_filter.logit_planes(scores, faults)
    else:
        planes = _relative_scores(scores, pixels is not None, faults)
    labels = _or_empty(out, planes, (len(planes), *plan.size), torch.int32)
    probabilities = planes.new_empty((len(planes), len(classes or ()), *plan.size))
    kernels.upsample(
        context(),
        planes=planes.data_ptr(),
        shape=planes.shape,
        pixels=0 if pixels is None else pixels.data_ptr(),
        strides=(0, 0, 0, 0) if pixels is None else pixels.stride(),
        plan=plan,
        settings=edge_filter.EDGE_FILTER,
        labels=labels.data_ptr(),
        label_bytes=labels.element_size(),
        classes=classes or (),
        probabilities=probabilities.data_ptr(),
    )
    return probabilities if classes else labels
