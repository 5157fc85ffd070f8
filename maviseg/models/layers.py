"""Fused layers for the vision transformers that we load ourselves, in integers or in floats.

In floats, torch lays a layer's weights out for its CPU kernel at every call, and takes the GELU in
a pass of its own. oneDNN, which comes with torch, can be given them laid out once, and fuses that.
"""

import collections
import ctypes
import functools
import mmap
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from maviseg.backends import choice
from maviseg.models.loading.placement import Placement

Pair = tuple[Tensor, Tensor]  # a layer's weight and bias


def _quick_gelu(states: Tensor) -> Tensor:
    return states * (1.702 * states).sigmoid_()


# By transformers' names.
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "gelu": functional.gelu,
    "gelu_pytorch_tanh": functools.partial(functional.gelu, approximate="tanh"),
    "quick_gelu": _quick_gelu,
}
_IN_ONEDNN = {"gelu": "none", "gelu_pytorch_tanh": "tanh"}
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


class FloatLinear(nn.Module):
    """activation(linear(norm(states))) + residual."""

    def __init__(
        self, weight: Tensor, bias: Tensor | None, norm: nn.Module | None, activation: str | None
    ) -> None:
        super().__init__()
        self.weight, self.bias = _laid_out(weight), bias
        self.norm, self._activation = norm, activation

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"weight": self.weight.to_dense()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"weight": _laid_out(state["weight"])})

    def forward(self, states: Tensor, residual: Tensor | None = None) -> Tensor:
        states, activation = self.norm(states) if self.norm else states, self._activation
        if self.weight.is_mkldnn:
            gelu = _IN_ONEDNN.get(activation or "", "")
            states = torch.ops.mkldnn._linear_pointwise(
                states.contiguous(), self.weight, self.bias, "gelu" if gelu else "none", [], gelu
            )
            activation = None if gelu else activation
        else:
            states = functional.linear(states, self.weight, self.bias)
        states = ACTIVATIONS[activation](states) if activation else states
        return states if residual is None else states + residual


def _in_integers() -> Any:
    choice.load("cpu")  # which says what to do if the kernels aren't built
    from maviseg.backends import layers

    return layers


def linear(
    weight: Tensor,
    bias: Tensor | None,
    place: Placement,
    norm: nn.LayerNorm | None = None,
    activation: str | None = None,
) -> nn.Module:
    """It is called with the states, and perhaps a residual. `norm` must be in its place already."""
    if place.bits:
        return _in_integers().IntegerLinear(weight, bias, norm, activation, place.bits)
    weight = weight.detach().to(place.device, place.dtype, copy=True)
    bias = None if bias is None else bias.detach().to(weight, copy=True)
    return FloatLinear(weight, bias, norm, activation)


class Mlp(nn.Module):
    """With the norm before it, and the residual round both."""

    def __init__(
        self, norm: nn.LayerNorm, first: Pair, activation: str, second: Pair, place: Placement
    ) -> None:
        super().__init__()
        self.up, self.down = linear(*first, place, norm, activation), linear(*second, place)

    def forward(self, states: Tensor) -> Tensor:
        return self.down(self.up(states), states)


def float_attention(*queries_keys_and_values: Tensor, heads: int) -> Tensor:
    parts = (each.unflatten(2, (heads, -1)).transpose(1, 2) for each in queries_keys_and_values)
    return functional.scaled_dot_product_attention(*parts).transpose(1, 2).flatten(2)


class Attention(nn.Module):
    """From images × tokens × their queries, keys and values side by side."""

    def __init__(self, heads: int, place: Placement) -> None:
        super().__init__()
        self.heads, self._integer = heads, _in_integers().attention if place.bits else None

    def forward(self, projected: Tensor) -> Tensor:
        if self._integer:
            return self._integer(projected, self.heads)
        return float_attention(*projected.chunk(3, dim=2), heads=self.heads)


def fuse_linears(model: Any, place: Placement) -> None:
    """In one of transformers' models, so it mustn't be a user's own. Take its fingerprint first."""
    if not (place.bits or any(map(_has_kernel, model.parameters()))):
        return
    weights = model.named_parameters(remove_duplicate=False)
    users = collections.Counter(weight.data_ptr() for _, weight in weights)
    for owner in list(model.modules()):
        for name, plain in list(owner.named_children()):
            if type(plain) is not nn.Linear:
                continue
            # transformers has had two names for it.
            modules = {"activation_fn", "activation"} & dict(owner.named_children()).keys()
            activation = model.config.hidden_act if name == "fc1" and modules else None
            activation = activation if activation in ACTIVATIONS else None
            setattr(owner, name, linear(plain.weight, plain.bias, place, activation=activation))
            if users[plain.weight.data_ptr()] == 1:
                _drop_pages(plain.weight)
            if activation:
                setattr(owner, modules.pop(), nn.Identity())
    release_checkpoint(model)


def release_checkpoint(model: nn.Module) -> None:
    """Weights that still lie in its mapped file would keep all of it in memory."""
    for parameter in model.parameters():
        parameter.data = parameter.data.clone() if parameter.is_cpu else parameter.data
