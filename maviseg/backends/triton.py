"""backend="triton": Triton kernels, and the CUDA extension's CSR build where there is one."""

import contextlib
import warnings

import torch
from torch import Tensor

from maviseg.backends import checks, cuda_extension, schedule, torch_sparse
from maviseg.backends import torch as torch_backend
from maviseg.backends.interface import Matrix
from maviseg_kernels import affinity, diffusion, narrowing, search, similarity, tiles

fuse_scores = torch_backend.fuse_scores


def _on_device_of(tensor: Tensor) -> contextlib.AbstractContextManager[object]:
    # Triton launches on the current device, whichever one its arguments are on.
    return torch.cuda.device(tensor.device) if tensor.is_cuda else contextlib.nullcontext()


def knn(
    features: Tensor, prototypes: Tensor | None, neighbors: int, check_finite: bool
) -> tuple[Tensor, Tensor, Tensor]:
    if neighbors > tiles.MAX_NEIGHBORS:
        warnings.warn(
            f"the Triton search keeps at most {tiles.MAX_NEIGHBORS} neighbours, so torch "
            f"operations will find these {neighbors}",
            RuntimeWarning,
            stacklevel=2,
        )
        return torch_backend.knn(features, prototypes, neighbors, check_finite)
    if check_finite:
        checks.require_finite("features", features)
    with _on_device_of(features):
        rows = narrowing.narrow(features)
        return (*search.find_neighbors(rows, neighbors), similarity.match(rows, prototypes))


def build_graph(distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Matrix:
    with _on_device_of(distances):
        weights = affinity.edge_weights(distances, indices, bandwidth_rank)
        builder = cuda_extension if cuda_extension.serves(distances.device) else torch_sparse
        return builder.assemble(indices, weights)


def diffuse(matrix: Matrix, field: Tensor, alpha: float, blend: float, iterations: int) -> Tensor:
    steps = [step[:2] for step in schedule.power_iteration(alpha, blend, iterations)]
    with _on_device_of(field):
        return diffusion.iterate(*matrix, field, steps)
