"""The stages as Triton kernels, and the CUDA extension's graph build where it can run."""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from maviseg.backends import edge_filter, schedule
from maviseg.backends.faults import Faults
from maviseg.backends.interface import SCORE_LIMITS, Matrix
from maviseg.backends.sampling import ReadoutPlan
from maviseg.backends.torch import stages as torch_backend
from maviseg.backends.triton import cuda_extension
from maviseg_kernels import diffuse as diffuse_kernels
from maviseg_kernels import fuse_scores as fuse_scores_kernels
from maviseg_kernels import knn as knn_kernels
from maviseg_kernels import tiles
from maviseg_kernels import upsample as upsample_kernels
from maviseg_kernels.upsample_planes import relative_scores


def _on_device_of(tensor: Tensor) -> contextlib.AbstractContextManager[object]:
    # Triton launches on the current device, whichever one its arguments are on.
    elsewhere = tensor.is_cuda and tensor.device.index != torch.cuda.current_device()
    return torch.cuda.device(tensor.device) if elsewhere else contextlib.nullcontext()


def _contiguous(prototypes: Tensor | None) -> Tensor | None:
    return None if prototypes is None else prototypes.contiguous()


def knn(
    features: Tensor,
    prototypes: Tensor | None,
    neighbors: int,
    faults: Faults,
    rounded: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    if neighbors > tiles.MAX_NEIGHBORS:
        raise ValueError(
            f"backend 'triton' keeps at most {tiles.MAX_NEIGHBORS} neighbours, not {neighbors}; "
            "ask for fewer, or use backend 'auto' or 'torch'"
        )
    flags = faults.flag("features"), faults.flag("bank")
    with _on_device_of(features):
        found = knn_kernels.knn(features, _contiguous(prototypes), neighbors, *flags)
    distances, indices, similarities = found
    return distances, indices, similarities


def fuse_scores(
    scores: Tensor, similarities: Tensor, prototypes: Tensor | None, weight: float, faults: Faults
) -> Tensor:
    inputs = scores.contiguous(), similarities, _contiguous(prototypes), weight, SCORE_LIMITS
    flags = faults.flag("scores"), faults.flag("mask"), faults.flag("range")
    with _on_device_of(scores):
        return fuse_scores_kernels.fuse_scores(*inputs, *flags)[0]


def build_graph(distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Matrix:
    builder = cuda_extension if cuda_extension.serves(distances.device) else torch_backend
    return builder.build_graph(distances, indices, bandwidth_rank)


def diffuse(
    matrix: Matrix,
    field: Tensor,
    alpha: float,
    blend: float,
    iterations: int,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    settings = alpha, blend, iterations
    schedules = schedule.power_iteration(*settings), schedule.chebyshev_series(*settings)
    inputs = *matrix, field, *schedules, schedule.SERIES_LIMITS, faults.flag("field"), out
    with _on_device_of(field):
        return diffuse_kernels.diffuse(*inputs)[0]


def _on_device(numbers: list[int], device: torch.device) -> Tensor:
    # A copy from the host waits for the GPU, and can't be part of a CUDA graph.
    first, last = numbers[0], numbers[0] + len(numbers)
    if numbers == list(range(first, last)):
        return torch.arange(first, last, dtype=torch.int32, device=device)
    return torch.tensor(numbers, dtype=torch.int32, device=device)


def upsample(
    scores: Tensor,
    pixels: Tensor | None,
    plan: ReadoutPlan,
    classes: Sequence[int] | None,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    chosen = _on_device(list(classes), scores.device) if classes else None
    with _on_device_of(scores):
        if plan.logits:
            planes = edge_filter.logit_planes(scores, faults)
        else:
            wide = scores.to(torch.promote_types(scores.dtype, torch.float32)).contiguous()
            (planes,) = relative_scores(wide, pixels is not None, faults.flag("planes"))
        return upsample_kernels.upsample(
            planes, pixels, chosen, plan, edge_filter.EDGE_FILTER, out
        )[0]
