"""FLUX.1-schnell's transformer with random weights, and a stock and a capturing pass through it."""

import diffusers
import torch

from maviseg.capture import flux
from maviseg.capture.flux.parts import PAPER_LAYERS

LAYERS = PAPER_LAYERS.layers
SCHNELL = {
    "in_channels": 64,
    "num_layers": 19,
    "num_single_layers": 38,
    "attention_head_dim": 128,
    "num_attention_heads": 24,
    "joint_attention_dim": 4096,
    "pooled_projection_dim": 768,
}
NARROW = {"num_attention_heads": 3, "joint_attention_dim": 512}


class Flux:
    def __init__(self, device, side, **changes):
        """`side` × `side` image tokens, 256 of prompt and 27 concepts."""
        config, self.grid = SCHNELL | changes, (side, side)
        with torch.device(device):
            self.transformer = diffusers.FluxTransformer2DModel(**config).eval()
            self.latents = torch.randn(1, side**2, config["in_channels"])
            self.prompt, self.concepts = (
                torch.randn(1, count, config["joint_attention_dim"]) for count in (256, 27)
            )

    @torch.no_grad()
    def stock_pass(self):
        zeros = self.latents.new_zeros
        return self.transformer(
            hidden_states=self.latents,
            encoder_hidden_states=self.prompt,
            pooled_projections=zeros(1, 768),
            timestep=zeros(1) + 0.5,
            img_ids=zeros(self.latents.shape[1], 3),
            txt_ids=zeros(256, 3),
        )

    def capture(self, sigmas=flux.SIGMAS):
        arguments = self.transformer, self.latents, self.prompt, self.concepts
        return [
            flux.concept_attention(*arguments, sigma=sigma, grid=self.grid, layers=LAYERS)
            for sigma in sigmas
        ]
