"""FLUX's and SD3's transformers, built empty and only as deep as they run, and then filled."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from maviseg.capture.fingerprints import WeightTally
from maviseg.capture.flux import modulation
from maviseg.capture.loading import checkpoints
from maviseg.capture.loading.checkpoints import Weights
from maviseg.capture.loading.offloading import OffloadedWeights
from maviseg.capture.loading.placement import Placement


def flux_skeleton(config: dict[str, Any], layers: Sequence[int]) -> Any:
    """On the meta device, with only what runs up to the last layer read."""
    import diffusers

    with torch.device("meta"):
        cut = {"num_layers": max(layers) + 1, "num_single_layers": 0}
        transformer = diffusers.FluxTransformer2DModel.from_config(config | cut).eval()
    transformer.norm_out = transformer.proj_out = None
    return transformer


def sd3_skeleton(config: dict[str, Any], layers: Sequence[int]) -> Any:
    import diffusers

    with torch.device("meta"):
        transformer = diffusers.SD3Transformer2DModel.from_config(config).eval()
    # Sliced afterwards: a lower num_layers would change the last block's shapes.
    transformer.transformer_blocks = transformer.transformer_blocks[: max(layers) + 1]
    transformer.norm_out = transformer.proj_out = None
    return transformer


@torch.no_grad()
def fill_transformer(
    transformer: Any, weights: Weights, place: Placement, sigmas: Sequence[float] | None = None
) -> None:
    """A block at a time, so that the peak is what stays. `sigmas` fix FLUX's modulation."""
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
    inputs = modulation.conditioning(transformer, sigmas) if sigmas else None
    for number, block in enumerate(transformer.transformer_blocks):
        fill(block, f"transformer_blocks.{number}")
        if inputs:
            for norm in (block.norm1, block.norm1_context):
                norm.linear = modulation.FixedModulation(norm.linear, inputs)
        if place.offload or place.storage != place.dtype:
            OffloadedWeights(
                block, torch.device("cpu") if place.offload else place.device, place.storage
            )
    transformer.stored_fingerprint = tally.fingerprint()
