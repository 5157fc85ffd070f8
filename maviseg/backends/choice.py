"""Choosing a backend. A named one runs or raises; "auto" warns when it has to settle for less."""

import functools
import importlib
import warnings
from typing import cast

import torch

from maviseg.backends.interface import Backend, BackendUnavailableError

NAMES = ("cpu", "triton", "torch")


@functools.cache
def load(name: str) -> Backend:
    try:
        return cast(Backend, importlib.import_module(f"maviseg.backends.{name}"))
    except ImportError as error:
        remedy = "pip install triton" if name == "triton" else "reinstall maviseg to compile it"
        message = f"the {name} backend cannot be loaded ({error}); {remedy}"
        raise BackendUnavailableError(message) from error


def choose(name: str, device: torch.device) -> Backend:
    if name == "auto":
        return load(automatic_choice(device))
    if name not in NAMES:
        raise ValueError(f"backend must be 'auto', 'cpu', 'triton' or 'torch', not {name!r}")
    if name == "cpu" and device.type != "cpu":
        raise ValueError(f"backend 'cpu' cannot take tensors on {device}")
    backend = load(name)
    if name == "triton" and device.type != "cuda" and not _interpreting(device):
        raise ValueError(
            f"backend 'triton' needs tensors on a GPU, not on {device}. To run its kernels on the "
            "CPU, slowly, start Python with TRITON_INTERPRET=1"
        )
    return backend


def _interpreting(device: torch.device) -> bool:
    from maviseg_kernels import INTERPRETED

    return INTERPRETED and device.type == "cpu"


@functools.cache
def automatic_choice(device: torch.device) -> str:
    name = {"cpu": "cpu", "cuda": "triton"}.get(device.type, "torch")
    if name == "triton" and torch.cuda.is_current_stream_capturing():
        raise RuntimeError("call maviseg once on this GPU before capturing it in a CUDA graph")
    try:
        backend = load(name)
        if name == "triton":
            from maviseg.backends.self_check import check_against_torch

            check_against_torch(backend, device)
    except torch.OutOfMemoryError:
        raise  # says nothing about the kernels, so it must not be remembered
    except Exception as error:  # compilers and drivers raise all kinds
        warnings.warn(
            f"maviseg is using its slower torch backend on {device}, because the {name} backend "
            f"failed: {type(error).__name__}: {error}",
            RuntimeWarning,
            stacklevel=2,
        )
        return "torch"
    return name
