"""Quicker linear layers, for the vision transformers that we load ourselves onto a CPU.

torch lays a layer's weights out for its kernel at every call, copies the bias in first, and takes
the GELU in a pass of its own. oneDNN, which comes with torch, can be given them laid out once, and
does the rest while the product is still in registers.
"""

import collections
import ctypes
import mmap
import sys
from typing import Any

import torch
from torch import Tensor, nn

# transformers' names for an activation, and oneDNN's.
_GELUS = {"gelu": "none", "gelu_pytorch_tanh": "tanh"}
_USUAL_TOKENS = 1024  # any number works


def _pays_in_float32() -> bool:
    """With only AVX2, torch's own product is a little quicker, and its GELU much quicker."""
    return torch.backends.cpu.get_cpu_capability() == "AVX512"


def _has_kernel(weight: Tensor) -> bool:
    mkldnn, operators = torch.backends.mkldnn, torch.ops.mkldnn
    if not (weight.is_cpu and mkldnn.is_available() and hasattr(operators, "_linear_pointwise")):
        return False
    half = weight.dtype == torch.bfloat16 and operators._is_mkldnn_bf16_supported()
    return half or (weight.dtype == torch.float32 and _pays_in_float32())


def _laid_out(weight: Tensor) -> Tensor:
    if not _has_kernel(weight):  # as when it is unpickled on another machine
        return weight
    return torch.ops.mkldnn._reorder_linear_weight(weight, _USUAL_TOKENS)


def _drop_pages(weight: Tensor) -> None:
    """Of a weight that is never read again. A mapped file's would stay until all of it goes."""
    start = -(-weight.data_ptr() // mmap.PAGESIZE) * mmap.PAGESIZE
    end = (weight.data_ptr() + weight.nbytes) // mmap.PAGESIZE * mmap.PAGESIZE
    if sys.platform == "linux" and weight.is_contiguous() and start < end:
        pages = ctypes.c_void_p(start), ctypes.c_size_t(end - start)
        ctypes.CDLL(None).madvise(*pages, mmap.MADV_DONTNEED)


class FusedLinear(nn.Module):
    def __init__(self, linear: nn.Linear, gelu: str | None) -> None:
        super().__init__()
        self.weight, self.bias, self._gelu = _laid_out(linear.weight.detach()), linear.bias, gelu

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"weight": self.weight.to_dense()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"weight": _laid_out(state["weight"])})

    def forward(self, states: Tensor) -> Tensor:
        if self.weight.is_mkldnn:
            return torch.ops.mkldnn._linear_pointwise(
                states,
                self.weight,
                self.bias,
                "gelu" if self._gelu else "none",
                [],
                self._gelu or "",
            )
        linear = nn.functional.linear(states, self.weight, self.bias)
        return nn.functional.gelu(linear, approximate=self._gelu) if self._gelu else linear


def fuse_linears(model: Any) -> None:
    """Changes `model` in place, so it mustn't be a user's own. Take its fingerprint first."""
    if not any(map(_has_kernel, model.parameters())):
        return
    weights = model.named_parameters(remove_duplicate=False)
    users = collections.Counter(weight.data_ptr() for _, weight in weights)
    for owner in list(model.modules()):
        for name, linear in list(owner.named_children()):
            if type(linear) is not nn.Linear or not _has_kernel(linear.weight):
                continue
            # transformers has had two names for it.
            activations = {"activation_fn", "activation"} & dict(owner.named_children()).keys()
            gelu = _GELUS.get(model.config.hidden_act) if name == "fc1" and activations else None
            setattr(owner, name, FusedLinear(linear, gelu))
            if users[linear.weight.data_ptr()] == 1:
                _drop_pages(linear.weight)
            if gelu:
                setattr(owner, activations.pop(), nn.Identity())
    # The rest may still lie in the checkpoint's mapped file, and would keep all of it in memory.
    for parameter in model.parameters():
        parameter.data = parameter.data.clone() if parameter.is_cpu else parameter.data
