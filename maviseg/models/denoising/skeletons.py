"""Giving its weights to a *skeleton*: a transformer built empty, and only as deep as it runs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from maviseg.models.fingerprints import WeightTally
from maviseg.models.loading import checkpoints
from maviseg.models.loading.checkpoints import Weights
from maviseg.models.loading.offloading import OffloadedWeights
from maviseg.models.loading.placement import Placement


@torch.no_grad()
def fill_transformer(
    transformer: Any,
    weights: Weights,
    place: Placement,
    slim: Callable[[nn.Module], None] | None = None,
) -> None:
    """A block at a time, so that the peak is what stays. `slim` may drop weights from each."""
    checkpoints.require_complete(
        "its transformer", set(transformer.state_dict()) - set(weights.names())
    )
    tally = WeightTally()

    def fill(part: nn.Module, prefix: str) -> None:
        checkpoints.fill(part, weights.read, f"{prefix}.", place.device, place.dtype)
        for name, weight in part.named_parameters(prefix):
            tally.add(name, weight)

    for name, part in transformer.named_children():
        if name != "transformer_blocks":
            fill(part, name)
    for number, block in enumerate(transformer.transformer_blocks):
        fill(block, f"transformer_blocks.{number}")
        if slim:
            slim(block)
        if place.offload or place.storage != place.dtype:
            OffloadedWeights(
                block, torch.device("cpu") if place.offload else place.device, place.storage
            )
    transformer.stored_fingerprint = tally.fingerprint()
