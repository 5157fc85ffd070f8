"""A transformer's linear layers and attention in integers, on the C++ kernels.

They take and give float32. docs/internals/layers.md gives the method.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from maviseg.backends.cpu import context, kernels

# Each is x·sigmoid(x·p(x²)). Here are p's four terms, and the x² past which it stays level.
_ACTIVATIONS = {
    None: (0, 0, 0, 0, 0),
    "gelu": (1.5953711, 0.07347247, -0.00051332628, -1.6983968e-05, 25),  # fitted, to within 2e-5
    "gelu_pytorch_tanh": (1.5957691216, 0.0713548163, 0, 0, 1e4),
    "quick_gelu": (1.702, 0, 0, 0, 0),
}


def _plain(array: Tensor) -> Tensor:
    return array.detach().to("cpu", torch.float32).contiguous()


def _padded(row: Tensor, length: int) -> Tensor:
    return functional.pad(_plain(row), (0, length - len(row)))


def _address(array: Tensor | None) -> int:
    return 0 if array is None else array.data_ptr()


class IntegerLinear(nn.Module):
    """activation(linear(norm(states))) + residual. A pickled one runs on any processor."""

    def __init__(
        self,
        weight: Tensor,
        bias: Tensor | None,
        norm: nn.LayerNorm | None,
        activation: str | None,
        bits: int,
    ) -> None:
        super().__init__()
        weight = _plain(weight)
        self._form = len(weight), weight.shape[1], bits == 8
        outputs, inputs, depth = kernels.padded_layer(*self._form)
        self._words = weight.new_empty((outputs, depth), dtype=torch.int32)
        self._scales = weight.new_empty((2, outputs))
        kernels.round_weights(context(), weight.data_ptr(), self._weights())
        self._bias = None if bias is None else _padded(bias, outputs)
        self._norm, self._epsilon, self._gate = None, 0.0, _ACTIVATIONS[activation]
        if norm is not None:
            self._norm = torch.cat([_padded(each, inputs) for each in (norm.weight, norm.bias)])
            self._epsilon = norm.eps

    def _weights(self) -> tuple[int, int, bool, int, int]:
        return *self._form, self._words.data_ptr(), self._scales.data_ptr()

    def forward(self, states: Tensor, residual: Tensor | None = None) -> Tensor:
        (outputs, inputs, _), states = self._form, _plain(states)
        out = states.new_empty((*states.shape[:-1], outputs))
        residual = None if residual is None else _plain(residual.expand_as(out))
        if states.shape[-1] != inputs:
            raise ValueError(f"this layer takes {inputs} channels, not {states.shape[-1]}")
        layer = self._weights(), _address(self._bias), _address(self._norm), self._epsilon
        arrays = states.data_ptr(), states.numel() // inputs, _address(residual), out.data_ptr()
        kernels.linear(context(), *layer, self._gate, *arrays)
        return out


def attention(states: Tensor, heads: int) -> Tensor:
    """From images × tokens × their queries, keys and values side by side."""
    states = _plain(states).unflatten(2, (3, heads, -1))
    images, tokens, _, _, channels = states.shape
    out = states.new_empty((images, tokens, heads * channels))
    kernels.attention(
        context(), states.data_ptr(), (images, tokens, heads, channels), out.data_ptr()
    )
    return out
