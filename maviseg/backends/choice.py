"""Choosing a backend. A named one runs or raises; "auto" warns when it has to settle for less."""

import functools
import importlib
import warnings
from types import ModuleType
from typing import cast

import torch
from torch import Tensor

from maviseg.backends.interface import Backend, BackendUnavailableError

NAMES = ("cpu", "triton", "torch")


@functools.cache
def load(name: str) -> Backend:
    try:
        return cast(Backend, importlib.import_module(f"maviseg.backends.{name}"))
    except ImportError as error:
        remedy = "; reinstall maviseg to compile it"
        if name == "triton":
            remedy = "; pip install triton" if isinstance(error, ModuleNotFoundError) else ""
        message = f"the {name} backend cannot be loaded ({error}){remedy}"
        raise BackendUnavailableError(message) from error


def choose(name: str, array: Tensor, neighbors: int = 0) -> Backend:
    """The backend for this array. A search also gives its `neighbors`, which decide its tile."""
    device = array.device
    if name == "auto":
        if device.type != "cuda":
            return load(automatic_choice(device))
        return load(automatic_choice(device) if not neighbors else _for_search(array, neighbors))
    if name not in NAMES:
        raise ValueError(f"backend must be 'auto', 'cpu', 'triton' or 'torch', not {name!r}")
    if name == "cpu" and device.type != "cpu":
        raise ValueError(f"backend 'cpu' cannot take tensors on {device}")
    backend = load(name)
    if name == "triton" and not _triton_runs_on(device):
        raise ValueError(
            f"backend 'triton' needs tensors on a GPU, not on {device}. To run its kernels on the "
            "CPU, slowly, start Python with TRITON_INTERPRET=1"
        )
    return backend


def name_of(backend: Backend) -> str:
    return cast(ModuleType, backend).__name__.rpartition(".")[2]


def _triton_runs_on(device: torch.device) -> bool:
    from maviseg_kernels import INTERPRETED

    return device.type == "cuda" or (INTERPRETED and device.type == "cpu")


def _for_search(features: Tensor, neighbors: int) -> str:
    if automatic_choice(features.device) != "triton":
        return "torch"
    from maviseg_kernels import tiles

    width = tiles.list_width(min(neighbors, tiles.MAX_NEIGHBORS))
    return automatic_choice(features.device, (features.dtype, width))


def _require_tensor_cores(device: torch.device) -> None:
    major, minor = torch.cuda.get_device_capability(device)
    if major < 8 and not torch.version.hip:
        raise BackendUnavailableError(
            f"Triton uses no tensor cores on this GPU (sm_{major}{minor}, below sm_80), which "
            "makes its search slower than torch's"
        )


@functools.cache
def obstacle(device: torch.device, search: tuple[torch.dtype, int] | None = None) -> str | None:
    """Why "auto" can't use this device's kernels, or their search for a dtype and list width."""
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise RuntimeError("make this maviseg call once before capturing it in a CUDA graph")
    try:
        if device.type == "cpu":
            load("cpu")
        elif device.type == "cuda":
            from maviseg.backends import self_check

            _require_tensor_cores(device)
            if search:
                self_check.check_search(load("triton"), device, *search)
            else:
                self_check.check_other_stages(load("triton"), device)
    except torch.OutOfMemoryError:
        raise  # says nothing about the kernels, so it must not be remembered
    except BackendUnavailableError as error:
        return str(error)
    except Exception as error:  # compilers and drivers raise all kinds
        return f"its kernels failed their self-check: {type(error).__name__}: {error}"
    return None


@functools.cache
def automatic_choice(device: torch.device, search: tuple[torch.dtype, int] | None = None) -> str:
    if reason := obstacle(device, search):
        warnings.warn(
            f"maviseg is using its slower torch backend on {device}, because {reason}",
            RuntimeWarning,
            stacklevel=2,
        )
        return "torch"
    return {"cpu": "cpu", "cuda": "triton"}.get(device.type, "torch")
