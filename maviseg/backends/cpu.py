"""backend="cpu": allocates the results and hands their addresses to the C++ kernels."""

import os
import warnings

import torch
from torch import Tensor

import maviseg._cpu as kernels
from maviseg.backends import schedule, threads
from maviseg.backends import torch as torch_backend
from maviseg.backends.edge_filter import EDGE_FILTER
from maviseg.backends.faults import Faults
from maviseg.backends.interface import SCORE_LIMITS, Matrix, empty_matrix

_DTYPES = {getattr(torch, name): dtype for name, dtype in kernels.Dtype.__members__.items()}
_SUPPORTED = kernels.instruction_sets()
# Shorter rows lose the most by rounding, and are quick to measure in float.
_FEWEST_CHANNELS_ROUNDED = 128


def instruction_set() -> str:
    name = os.environ.get("MAVISEG_CPU_ISA", "").lower() or _SUPPORTED[0]
    if name not in _SUPPORTED:
        raise ValueError(f"MAVISEG_CPU_ISA is {name!r}, but this processor runs only {_SUPPORTED}")
    return name


def _context() -> kernels.Context:
    return kernels.Context(
        instruction_set(), threads.native_threads(), openmp=not threads.in_forked_child()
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
    if prototypes is not None:
        prototypes, scale = torch_backend.scaled_prototypes(prototypes, faults)
    reports = kernels.knn(
        _context(),
        features=features.data_ptr(),
        dtype=_DTYPES[features.dtype],
        shape=features.shape,
        strides=features.stride(),
        check_finite=faults.checking,
        prototypes=0 if prototypes is None else prototypes.data_ptr(),
        concepts=concepts,
        neighbors=neighbors,
        rounded=rounded,
        basis_size=basis_size,
        distances=distances.data_ptr(),
        indices=indices.data_ptr(),
        similarities=similarities.data_ptr(),
    )
    if prototypes is not None:
        similarities *= scale
    return results, reports


def knn(
    features: Tensor,
    prototypes: Tensor | None,
    neighbors: int,
    faults: Faults,
    rounded: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    rounded &= features.shape[-1] >= _FEWEST_CHANNELS_ROUNDED
    return knn_with_reports(features, prototypes, neighbors, faults, rounded=rounded)[0]


def fuse_scores(
    scores: Tensor, similarities: Tensor, prototypes: Tensor | None, weight: float, faults: Faults
) -> Tensor:
    scores = (scores if scores.dtype == torch.float64 else scores.float()).contiguous()
    field = scores.new_empty((len(scores), *scores.shape[2:]), dtype=torch.float32)
    matched = None if prototypes is None else prototypes.any(dim=1).contiguous()
    finite, in_range = kernels.fuse_scores(
        _context(),
        scores=scores.data_ptr(),
        dtype=_DTYPES[scores.dtype],
        shape=scores.shape,
        similarities=0 if matched is None else similarities.data_ptr(),
        has_prototype=0 if matched is None else matched.data_ptr(),
        weight=weight,
        limits=SCORE_LIMITS,
        field=field.data_ptr(),
    )
    faults.report("scores", not finite)
    faults.report("range", not in_range)
    return field


def build_graph(distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Matrix:
    matrix = empty_matrix(distances)
    kernels.build_graph(
        _context(),
        distances=distances.data_ptr(),
        indices=indices.data_ptr(),
        shape=distances.shape,
        bandwidth_rank=bandwidth_rank,
        matrix=[part.data_ptr() for part in matrix],
    )
    return matrix


def diffuse(
    matrix: Matrix, field: Tensor, alpha: float, blend: float, iterations: int, faults: Faults
) -> Tensor:
    result = torch.empty_like(field, memory_format=torch.contiguous_format)
    finite, unreached = kernels.diffuse(
        _context(),
        matrix=[part.data_ptr() for part in matrix],
        graphs=matrix[1].shape[0],
        capacity=matrix[1].shape[1],
        field=field.data_ptr(),
        shape=field.shape,
        definition=schedule.power_iteration(alpha, blend, iterations),
        series=schedule.chebyshev_series(alpha, blend, iterations),
        limits=schedule.SERIES_LIMITS,
        result=result.data_ptr(),
    )
    faults.report("field", not finite)
    if unreached and faults.checking:
        warnings.warn(
            f"{unreached:,} tokens score the same for every concept, as when no click reaches "
            "them, so their argmax is label 0. Add clicks, or raise neighbors",
            stacklevel=2,
        )
    return result


def upsample_labels(
    planes: Tensor,
    wins: Tensor,
    pixels: Tensor | None,
    size: tuple[int, int],
    cells: tuple[int, int],
) -> Tensor:
    labels = planes.new_empty(size, dtype=torch.int32)
    kernels.upsample_labels(
        _context(),
        planes=planes.data_ptr(),
        shape=planes.shape,
        wins=wins.data_ptr(),
        pixels=0 if pixels is None else pixels.data_ptr(),
        size=size,
        strides=(0, 0, 0) if pixels is None else pixels.stride(),
        cells=cells,
        settings=EDGE_FILTER,
        labels=labels.data_ptr(),
    )
    return labels
