"""One pass of a FLUX transformer, with the concept stream beside it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from maviseg.common.checks import require_choice
from maviseg.models import hooks
from maviseg.models.denoising.denoiser import FEATURES, LayerMeans, for_network, require_one_image
from maviseg.models.flux.concept_stream import SCORE_RULES, ConceptStream, ImageMemory
from maviseg.models.model import LayerOutputs, require_layers


def pack(latents: Tensor) -> Tensor:
    """Each 2×2 patch becomes one token, ordered by channel, row and column."""
    return functional.pixel_unshuffle(latents, 2).flatten(2).mT


def one_pass(
    transformer: Any,
    latents: Tensor,
    text: tuple[Tensor, Tensor, Tensor | None],
    sigma: float,
    grid: Sequence[int],
    layers: Sequence[int],
    score_rule: str,
    features: str,
    by_layer: bool,
    memory: ImageMemory | None = None,
) -> LayerOutputs:
    prompt_embeds, concept_embeds, pooled = text
    if pooled is None:
        pooled = latents.new_zeros((1, transformer.config.pooled_projection_dim))
    latents, prompt_embeds, pooled = for_network(transformer, latents, prompt_embeds, pooled)
    device = latents.device
    axes = (torch.arange(side, device=device, dtype=torch.float32) for side in (1, *grid))
    image_ids = torch.cartesian_prod(*axes)
    timestep = torch.full((1,), float(sigma), device=device)
    means = LayerMeans(by_layer)
    with hooks.listening(transformer) as listener:
        ConceptStream(
            transformer, concept_embeds, layers, score_rule, features, means, memory
        ).attach(listener)
        listener.after(transformer.transformer_blocks[max(layers)], hooks.stop)
        transformer(
            hidden_states=latents,
            encoder_hidden_states=prompt_embeds,
            pooled_projections=pooled,
            timestep=timestep,
            guidance=torch.zeros_like(timestep) if transformer.config.guidance_embeds else None,
            img_ids=image_ids,
            txt_ids=image_ids.new_zeros((prompt_embeds.shape[1], 3)),
        )
    return {key: (scores[0], x[0]) for key, (scores, x) in means.result().items()}


def concept_attention(
    transformer: Any,
    latents: Tensor,
    prompt_embeds: Tensor,
    concept_embeds: Tensor,
    *,
    sigma: float,
    grid: Sequence[int],
    layers: Sequence[int],
    pooled: Tensor | None = None,
    readout: str = "dot",
    features: str = "attention",
) -> tuple[Tensor, Tensor]:
    """N×K scores and N×d features, float32, from one pass that ends after the last layer read.

    Args:
        transformer: a `FluxTransformer2DModel`.
        latents: 1×N×c, noised and packed.
        prompt_embeds: 1×L×w T5 states.
        concept_embeds: 1×K×w, one T5 state per concept.
        sigma: the noise level, in [0, 1].
        grid: token rows and columns.
        layers: the double blocks to average, counted from 0.
        pooled: the image and prompt streams' pooled CLIP vector; zero by default.
        readout: "dot", "softmax" or "linear".
        features: "attention" outputs before their projection, or "block" outputs.
    """
    transformer = hooks.uncompiled(transformer)
    require_one_image(latents, 3)
    grid = [int(side) for side in grid]
    if len(grid) != 2 or grid[0] * grid[1] != latents.shape[1]:
        raise ValueError(f"grid {grid} doesn't hold the {latents.shape[1]} tokens of latents")
    layers = require_layers(layers, len(transformer.transformer_blocks))
    choices = (
        require_choice("readout", readout, SCORE_RULES),
        require_choice("features", features, FEATURES),
    )
    text = prompt_embeds, concept_embeds, pooled
    with hooks.offloaded_afterwards(transformer):
        return one_pass(transformer, latents, text, sigma, grid, layers, *choices, False)[None]
