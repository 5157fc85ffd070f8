"""backend="cpu": allocates the results and hands their addresses to the C++ kernels."""

import os
from typing import Any

import torch
from torch import Tensor

import maviseg._cpu as kernels
from maviseg.backends import schedule
from maviseg.backends.interface import Matrix

_DTYPES = {getattr(torch, name): dtype for name, dtype in kernels.Dtype.__members__.items()}
_SUPPORTED: list[str] = kernels.instruction_sets()
# The series' error is small against the whole field. A token whose scores differ by less than
# this share of the widest spread, as between sparse clicks, could lose its label to it.
_FAINT_SPREAD = 1e-3


def instruction_set() -> str:
    name = os.environ.get("MAVISEG_CPU_ISA", "").lower() or _SUPPORTED[0]
    if name not in _SUPPORTED:
        raise ValueError(f"MAVISEG_CPU_ISA is {name!r}, but this processor runs only {_SUPPORTED}")
    return name


def _context() -> Any:
    return kernels.Context(instruction_set(), torch.get_num_threads())


def knn_with_report(
    features: Tensor,
    prototypes: Tensor | None,
    neighbors: int,
    check_finite: bool,
    basis_size: int = kernels.CHOOSE_BASIS,
) -> tuple[tuple[Tensor, Tensor, Tensor], Any]:
    """`knn`, and what the search did. Tests force a plan with `basis_size`; 0 is whole rows."""
    tokens, concepts = features.shape[1], 0 if prototypes is None else len(prototypes)
    distances = features.new_empty((tokens, neighbors), dtype=torch.float32)
    indices = features.new_empty((tokens, neighbors), dtype=torch.int64)
    similarities = features.new_empty((tokens, concepts), dtype=torch.float32)
    results = distances, indices, similarities
    if not (neighbors or concepts or check_finite):
        return results, None
    report = kernels.knn(
        _context(),
        features.data_ptr(),
        _DTYPES[features.dtype],
        features.shape,
        features.stride(),
        check_finite,
        0 if prototypes is None else prototypes.data_ptr(),
        concepts,
        similarities.data_ptr(),
        neighbors,
        basis_size,
        distances.data_ptr(),
        indices.data_ptr(),
    )
    return results, report


def knn(
    features: Tensor, prototypes: Tensor | None, neighbors: int, check_finite: bool
) -> tuple[Tensor, Tensor, Tensor]:
    return knn_with_report(features, prototypes, neighbors, check_finite)[0]


def fuse_scores(
    scores: Tensor, similarities: Tensor, matched: Tensor | None, weight: float
) -> Tensor:
    scores, similarities = scores.double().contiguous(), similarities.contiguous()
    field = scores.new_empty(scores.shape[1:], dtype=torch.float32)
    visual = (0, 0) if matched is None else (similarities.data_ptr(), matched.data_ptr())
    kernels.fuse_scores(
        _context(), scores.data_ptr(), scores.shape, *visual, weight, field.data_ptr()
    )
    return field


def build_graph(distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Matrix:
    tokens, neighbors = distances.shape
    matrix = (
        distances.new_empty(tokens + 1, dtype=torch.int32),
        distances.new_empty(2 * tokens * neighbors, dtype=torch.int32),
        distances.new_empty(2 * tokens * neighbors),
    )
    lists = distances.data_ptr(), indices.data_ptr(), tokens, neighbors, bandwidth_rank
    kernels.build_graph(_context(), *lists, *(part.data_ptr() for part in matrix))
    return matrix


def _is_dense(field: Tensor) -> bool:
    least, most = kernels.spreads(_context(), field.data_ptr(), *field.shape)
    # Near float's limit the series' larger intermediate terms could overflow.
    return _FAINT_SPREAD * most < least and most < 1e30


def diffuse(matrix: Matrix, field: Tensor, alpha: float, blend: float, iterations: int) -> Tensor:
    plan = schedule.chebyshev_series if _is_dense(field) else schedule.power_iteration
    tokens, concepts = field.shape
    result = torch.empty_like(field, memory_format=torch.contiguous_format)
    kernels.diffuse(
        _context(),
        *(part.data_ptr() for part in matrix),
        tokens,
        len(matrix[1]),
        field.data_ptr(),
        concepts,
        plan(alpha, blend, iterations),
        result.data_ptr(),
    )
    return result
