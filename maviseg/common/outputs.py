"""Checking an `out` argument, before anything is computed."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from maviseg.common.arrays import require_array, torch_can_view

# Strides that take longer than this to tell apart count as overlapping.
_MOST_WORK = 10_000


def _footprint(tensor: Tensor) -> np.ndarray:
    """Has the tensor's addresses, on whatever device, and must never be read."""
    size = tensor.element_size()
    layout = {"shape": tuple(tensor.shape), "strides": tuple(size * n for n in tensor.stride())}
    interface = layout | {"typestr": f"|V{size}", "data": (tensor.data_ptr(), True), "version": 3}
    return np.asarray(SimpleNamespace(__array_interface__=interface))


def _overlaps_itself(tensor: Tensor) -> bool:
    span = 1
    for stride, length in sorted(zip(tensor.stride(), tensor.shape, strict=True)):
        if length > 1 and stride < span:
            return True
        span += (length - 1) * stride
    return False


def _require_apart(out: Tensor, inputs: Mapping[str, Tensor | None]) -> None:
    if not out.is_contiguous() and _overlaps_itself(out):
        raise ValueError("out has elements that share memory, as an expanded array does")
    own = _footprint(out)
    for name, given in inputs.items():
        near = given is not None and given.numel() and given.device == out.device
        if near and np.may_share_memory(own, _footprint(given), _MOST_WORK):  # type: ignore[arg-type]
            raise ValueError(f"out overlaps {name} in memory; give it an array of its own")


def _as_output(
    out: object, shape: Sequence[int], device: torch.device, inputs: Mapping[str, Tensor | None]
) -> Tensor:
    out = require_array("out", out)
    if isinstance(out, np.ndarray):
        if not (out.flags.writeable and out.dtype.kind in "fiub" and torch_can_view(out)):
            raise ValueError(
                "out must be a writeable array of native numbers, with no axis reversed"
            )
        out = torch.from_numpy(out)
    if tuple(out.shape) != tuple(shape):
        raise ValueError(f"out has shape {tuple(out.shape)}, but the result's is {tuple(shape)}")
    if out.device != device:
        raise ValueError(f"out is on {out.device}, but scores is on {device}")
    if out.requires_grad or out.layout != torch.strided:
        raise ValueError("out must be dense, and need no gradient")
    if not torch.compiler.is_compiling():  # which has no addresses, and writes `out` last
        _require_apart(out, inputs)
    return out


def for_scores(
    out: object, shape: Sequence[int], device: torch.device, inputs: Mapping[str, Tensor | None]
) -> Tensor:
    target = _as_output(out, shape, device, inputs)
    if target.dtype != torch.float32:
        raise ValueError(f"out must be float32, not {target.dtype}")
    return target


def for_labels(
    out: object,
    shape: Sequence[int],
    device: torch.device,
    inputs: Mapping[str, Tensor | None],
    classes: int,
) -> Tensor:
    target = _as_output(out, shape, device, inputs)
    dtype = target.dtype
    if dtype.is_floating_point or dtype.is_complex or dtype == torch.bool:
        raise ValueError(f"out must be of an integer type, not {dtype}")
    if classes - 1 > (largest := torch.iinfo(dtype).max):
        raise ValueError(
            f"out is {dtype}, which holds up to {largest}, but there are {classes} classes"
        )
    return target
