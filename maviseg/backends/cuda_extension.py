"""Calls the CUDA extension's CSR build on torch's stream, in torch's memory."""

import functools
import importlib
from types import ModuleType

import torch
from torch import Tensor

from maviseg.backends.interface import Matrix


def _extension() -> ModuleType:
    return importlib.import_module("maviseg._cuda")


@functools.cache
def unavailable_reason() -> str | None:
    if torch.version.hip:
        return "this torch is built for ROCm"
    try:
        _extension()
    except ModuleNotFoundError:
        return "maviseg was installed without nvcc"
    except ImportError as error:
        return f"the CUDA extension does not load ({error})"
    return None


def serves(device: torch.device) -> bool:
    return device.type == "cuda" and unavailable_reason() is None


def _placement(device: torch.device) -> tuple[int, int]:
    return device.index, torch.cuda.current_stream(device).cuda_stream


def assemble(indices: Tensor, weights: Tensor) -> Matrix:
    """As `torch_sparse.assemble`, from contiguous int64 indices and float64 weights."""
    extension = _extension()
    tokens, neighbors = indices.shape
    device, stream = _placement(indices.device)
    size = extension.workspace_bytes(tokens, neighbors, device)
    # Freed on return, which is safe: torch's allocator reuses memory in stream order.
    workspace = indices.new_empty(size, dtype=torch.uint8)
    matrix = (
        indices.new_empty(tokens + 1, dtype=torch.int32),
        indices.new_empty(2 * tokens * neighbors, dtype=torch.int32),
        indices.new_empty(2 * tokens * neighbors, dtype=torch.float32),
    )
    addresses = (array.data_ptr() for array in (indices, weights, *matrix, workspace))
    extension.build_build_graph(*addresses, size, tokens, neighbors, device, stream)
    return matrix
