"""Choosing a backend. A named one runs or raises; "auto" warns when it has to settle for less."""

import functools
import importlib
from types import ModuleType
from typing import cast

import torch
from torch import Tensor

from maviseg.backends.interface import Backend, warn_of_fallback
from maviseg.common.errors import BackendUnavailableError

NAMES = ("cpu", "triton", "torch")
# Imported by name and only when wanted, since any but torch's may be missing or slow to load.
_MODULES = {
    "cpu": "maviseg.backends.cpu",
    "triton": "maviseg.backends.triton.stages",
    "checked_triton": "maviseg.backends.triton.checked",
    "torch": "maviseg.backends.torch.stages",
}


@functools.cache
def load(name: str) -> Backend:
    try:
        return cast(Backend, importlib.import_module(_MODULES[name]))
    except ImportError as error:
        remedy = "; reinstall maviseg to compile it"
        if name == "triton":
            remedy = "; pip install triton" if isinstance(error, ModuleNotFoundError) else ""
        message = f"the {name} backend cannot be loaded ({error}){remedy}"
        raise BackendUnavailableError(message) from error


def require_name(name: str) -> None:
    if name not in ("auto", *NAMES):
        raise ValueError(f"backend must be 'auto', 'cpu', 'triton' or 'torch', not {name!r}")


def choose(name: str, array: Tensor) -> Backend:
    device = array.device
    if name == "auto":
        name = automatic_choice(device)
        return load("checked_triton" if name == "triton" else name)
    require_name(name)
    if name == "cpu" and device.type != "cpu":
        raise ValueError(f"backend 'cpu' cannot take tensors on {device}")
    backend = load(name)
    if name == "triton" and not _triton_runs_on(device):
        raise ValueError(
            f"backend 'triton' needs tensors on a GPU, not on {device}. To run its kernels on the "
            "CPU, slowly, start Python with TRITON_INTERPRET=1"
        )
    return backend


def placed_for(name: str, array: Tensor) -> Tensor:
    """On a device that this backend runs on, for arrays whose device the user didn't choose."""
    if name == "cpu":
        return array.cpu()
    if name == "triton" and not array.is_cuda and torch.cuda.is_available():
        return array.cuda()
    return array


def name_of(backend: Backend) -> str:
    """What has run, for a record. Under "auto" on a GPU that can be "triton and torch"."""
    name = next(n for n, module in _MODULES.items() if module == cast(ModuleType, backend).__name__)
    if name != "checked_triton":
        return name
    return "triton and torch" if cast(ModuleType, backend).has_fallen_back() else "triton"


def _triton_runs_on(device: torch.device) -> bool:
    from maviseg_kernels import INTERPRETED

    return device.type == "cuda" or (INTERPRETED and device.type == "cpu")


def _require_tensor_cores(device: torch.device) -> None:
    major, minor = torch.cuda.get_device_capability(device)
    if major < 8 and not torch.version.hip:
        raise BackendUnavailableError(
            f"Triton uses no tensor cores on this GPU (sm_{major}{minor}, below sm_80), which "
            "makes its search slower than torch's"
        )


def obstacle(device: torch.device) -> str | None:
    """Why "auto" can't use any of this device's kernels."""
    try:
        if device.type == "cpu":
            load("cpu")
        elif device.type == "cuda":
            _require_tensor_cores(device)
            load("triton")
    except BackendUnavailableError as error:
        return str(error)
    except Exception as error:  # a broken Triton raises all kinds as it is imported
        return f"its kernels failed to load: {type(error).__name__}: {error}"
    return None


@functools.cache
def automatic_choice(device: torch.device) -> str:
    if reason := obstacle(device):
        warn_of_fallback(device, reason)
        return "torch"
    return {"cpu": "cpu", "cuda": "triton"}.get(device.type, "torch")
