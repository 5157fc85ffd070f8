"""Taking torch tensors and NumPy arrays in without a copy, and giving the same kind back."""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from maviseg.common import checks

Array = TypeVar("Array", Tensor, np.ndarray)

_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
_FLOAT_NAMES = "float16, bfloat16, float32 or float64"


class _WritableAlias:
    """Spares read-only arrays a copy, and torch's warning. Nothing writes to them."""

    def __init__(self, array: np.ndarray) -> None:
        self.owner = array
        interface = array.__array_interface__
        self.__array_interface__ = {**interface, "data": (interface["data"][0], False)}


def _from_numpy(name: str, array: np.ndarray) -> Tensor:
    if array.dtype.name == "bfloat16":
        return _from_numpy(name, array.view(np.float16)).view(torch.bfloat16)
    if array.dtype.kind != "f" or array.itemsize > 8:
        raise ValueError(f"{name} must be {_FLOAT_NAMES}, not {array.dtype}")
    return share_numpy(array)


def torch_can_view(array: np.ndarray) -> bool:
    odd_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)
    return array.dtype.isnative and array.flags.aligned and not odd_strides


def share_numpy(array: np.ndarray) -> Tensor:
    """Copies only what torch cannot view."""
    if not torch_can_view(array):
        array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
    if not array.flags.writeable:
        array = np.asarray(_WritableAlias(array))
    return torch.from_numpy(array)


def require_array(name: str, array: object) -> Tensor | np.ndarray:
    if not isinstance(array, (np.ndarray, Tensor)):  # torch 2.6 can't trace a union of types
        raise TypeError(f"{name} must be a torch tensor or NumPy array, not {type(array).__name__}")
    return array


def as_tensor(name: str, array: Any, columns: str | None = None) -> Tensor:
    """A detached floating-point view of a non-empty array with at least two axes.

    If `columns` names what its last axis holds, its size is checked before anything is copied.
    """
    array = require_array(name, array)
    if columns and array.ndim >= 2:
        checks.require_size(name, array.shape[-2], array.shape[-1], columns)
    if isinstance(array, np.ndarray):
        array = _from_numpy(name, array)
    if array.dtype not in _FLOATS:
        raise ValueError(f"{name} must be {_FLOAT_NAMES}, not {array.dtype}")
    if array.layout != torch.strided:
        raise ValueError(f"{name} must be dense, not {array.layout}")
    if array.ndim < 2:
        raise ValueError(f"{name} needs at least two axes, but has shape {tuple(array.shape)}")
    if array.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(array.shape)}")
    return array.detach()


def with_timesteps(array: Tensor) -> Tensor:
    """T×N×columns, where T is 1 for an array that has no such axis."""
    return array if array.ndim == 3 else array[None]


def like(given: Array, result: Tensor) -> Array:
    if isinstance(given, np.ndarray):
        return result.numpy()
    return result
