"""FLUX's modulation vectors, made once for the noise levels in use.

A capture passes a zero pooled vector and no guidance, so they depend on σ alone. The matrices that
make them are a third of the double blocks' parameters, and need not be kept.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn


def conditioning(transformer: Any, sigmas: Sequence[float]) -> list[Tensor]:
    """What the modulation layers are given at each σ, computed as the model's own forward does."""
    embedder = transformer.time_text_embed
    pooled = next(embedder.parameters()).new_zeros((1, transformer.config.pooled_projection_dim))
    guidance = [pooled.new_zeros(1)] if transformer.config.guidance_embeds else []
    steps = (
        torch.full((1,), float(sigma), dtype=torch.float32).to(pooled) * 1000 for sigma in sigmas
    )
    return [nn.functional.silu(embedder(step, *guidance, pooled)) for step in steps]


class FixedModulation(nn.Module):
    """Stands in for a linear layer that only ever meets these inputs."""

    def __init__(self, linear: nn.Linear, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.bias = linear.bias  # part of the model's fingerprint
        self._inputs, self._outputs = (
            torch.cat(list(inputs)),
            torch.cat([linear(x) for x in inputs]),
        )

    def forward(self, given: Tensor) -> Tensor:
        return self._outputs[(given[:, None] - self._inputs).float().square().sum(2).argmin(1)]
