"""Calls the CUDA extension's graph build on torch's stream, in torch's memory."""

import functools
import importlib
import warnings
from types import ModuleType

import torch
from torch import Tensor

from maviseg.backends.interface import Matrix, empty_matrix


@functools.cache
def _extension() -> ModuleType:
    return importlib.import_module("maviseg._cuda")


@functools.cache
def obstacle(device: torch.device | None = None) -> str | None:
    """Why the extension can't run on this GPU, or with None, why it can't be loaded."""
    if torch.version.hip:
        return "this torch is built for ROCm"
    try:
        extension = _extension()
        if device is not None:
            extension.probe(device.index)
    except ModuleNotFoundError:
        return "maviseg was installed without its CUDA extension, which needs nvcc"
    except ImportError as error:
        return f"the CUDA extension does not load ({error})"
    except RuntimeError as error:
        return f"{error}. Reinstall with an nvcc and a TORCH_CUDA_ARCH_LIST that suit this GPU"
    return None


@functools.cache
def serves(device: torch.device) -> bool:
    if device.type != "cuda":
        return False
    if reason := obstacle(device):
        warnings.warn(
            f"maviseg builds its graph on {device} with slower torch operations, because {reason}",
            RuntimeWarning,
            stacklevel=2,
        )
    return not reason


def _placement(device: torch.device) -> tuple[int, int]:
    return device.index, torch.cuda.current_stream(device).cuda_stream


def build_graph(distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Matrix:
    extension, matrix = _extension(), empty_matrix(distances)
    # Freed on return, which is safe: torch's allocator reuses memory in stream order.
    workspace = indices.new_empty(extension.workspace_bytes(*indices.shape), dtype=torch.uint8)
    addresses = (array.data_ptr() for array in (distances, indices, *matrix, workspace))
    extension.build_graph(*addresses, *indices.shape, bandwidth_rank, *_placement(indices.device))
    return matrix
