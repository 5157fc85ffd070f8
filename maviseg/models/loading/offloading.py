"""Weights that are kept in main memory, or in float8, and are at hand only while they run."""

from typing import Any

import torch
from torch import Tensor, nn

# Under the largest finite value of both float8 types.
_FLOAT8_PEAK = 256


class OffloadedWeights:
    """Hooks on a block. The working copies are dropped afterwards, and never copied back."""

    def __init__(self, block: nn.Module, place: torch.device, storage: torch.dtype) -> None:
        self._entries: list[tuple[nn.Linear, nn.Parameter, Tensor | None]] = []
        for linear in (module for module in block.modules() if isinstance(module, nn.Linear)):
            weight, scale = linear.weight.data, None
            self._device, self._dtype = weight.device, weight.dtype
            if storage != weight.dtype:
                # A power of two for each row lifts small weights clear of float8's subnormals.
                peaks = weight.abs().amax(1, keepdim=True).float().clamp(min=2**-14)
                scale = (peaks / _FLOAT8_PEAK).log2().ceil().exp2().to(weight.dtype)
                weight = weight / scale
            linear.weight = nn.Parameter(weight.to(place, storage), requires_grad=False)
            self._entries.append((linear, linear.weight, scale))
        block.register_forward_pre_hook(self._bring)
        block.register_forward_hook(self._drop, always_call=True)

    def _bring(self, *_: Any) -> None:
        for linear, resting, scale in self._entries:
            weight = resting.to(self._device).to(self._dtype)
            linear.weight = nn.Parameter(
                weight if scale is None else weight.mul_(scale), requires_grad=False
            )

    def _drop(self, *_: Any) -> None:
        for linear, resting, _scale in self._entries:
            linear.weight = resting
