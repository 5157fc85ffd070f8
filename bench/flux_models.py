"""FLUX.1-schnell's transformer with random weights, and a stock and a capturing pass through it."""

from types import SimpleNamespace

import pytest
import torch

from maviseg.capture import flux
from maviseg.models.flux.model import SIGMAS
from maviseg.models.flux.parts import PAPER_LAYERS, fill_flux, flux_skeleton
from maviseg.models.loading.placement import Placement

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
VAE = {
    "block_out_channels": [128, 256, 512, 512],
    "down_block_types": ["DownEncoderBlock2D"] * 4,
    "up_block_types": ["UpDecoderBlock2D"] * 4,
    "latent_channels": 16,
    "layers_per_block": 2,
    "use_quant_conv": False,
}


class Flux:
    def __init__(self, device, side, **changes):
        """`side` × `side` image tokens, 256 of prompt and 27 concepts."""
        diffusers = pytest.importorskip("diffusers")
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

    def capture(self, sigmas=SIGMAS):
        arguments = self.transformer, self.latents, self.prompt, self.concepts
        return [
            flux.concept_attention(*arguments, sigma=sigma, grid=self.grid, layers=LAYERS)
            for sigma in sigmas
        ]


def loaded_capture(device, storage, side=64, **changes):
    """A capture of random pixels, by just what our loader keeps of the model, in bfloat16."""
    diffusers, half, config = pytest.importorskip("diffusers"), torch.bfloat16, SCHNELL | changes

    def noise(*shape, scale=1.0):
        return torch.randn(shape, device=device, dtype=half).mul_(scale)

    transformer = flux_skeleton(config, LAYERS)
    shapes = {name: each.shape for name, each in transformer.state_dict().items()}
    weights = SimpleNamespace(names=shapes.keys, read=lambda name: noise(*shapes[name], scale=0.01))
    fill_flux(transformer, weights, Placement(device, half, storage, False), SIGMAS)
    with torch.device("meta" if device.type == "meta" else "cpu"):
        encoder = diffusers.AutoencoderKL(**VAE).encoder
    encoder, width = encoder.to(device, half), config["joint_attention_dim"]

    def capture():
        encoder(noise(1, 3, 16 * side, 16 * side))
        inputs = noise(1, side**2, 64), noise(1, 256, width), noise(1, 27, width)
        options = {"grid": (side, side), "layers": LAYERS}
        steps = [flux.concept_attention(transformer, *inputs, sigma=s, **options) for s in SIGMAS]
        return [
            torch.cat([each.view(1, side**2, -1) for each in own])
            for own in zip(*steps, strict=True)
        ]

    return capture
