"""SAM 2.1, which outlines whatever a box or some points indicate.

transformers' layers do the work, in an order of our own: it takes any input size, keeps positions
in float32, shares what all prompts have in common, and never moves the channels from last.
"""

import math
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from maviseg.models import layers, precision
from maviseg.models.dino import IMAGENET_STATISTICS
from maviseg.models.fingerprints import weights_fingerprint
from maviseg.models.loading.loader import Loader
from maviseg.models.loading.placement import Placement
from maviseg.models.model import require_finite_output
from maviseg.models.pixels import normalised_pixels
from maviseg.objects.hiera import HieraBlock

OUTSIDE, INSIDE, TOP_LEFT, BOTTOM_RIGHT = range(4)  # what a prompt's point says
STRIDE = 4  # pixels of the input to one of a mask
# More would leave a CPU's cache. A GPU wants few launches.
_TOKENS_A_BATCH, _TOKENS_ON_A_GPU = 2**13, 2**16


class Embedding(NamedTuple):
    """Of a photograph with N tokens. The finer maps are grouped by the token that they lie in."""

    tokens: Tensor  # N×256
    halves: Tensor  # N×4×64
    quarters: Tensor  # N×4×4×32


class Outlines(NamedTuple):
    """For each prompt: SAM's one answer, and then its three guesses at a prompt that is vague."""

    logits: Tensor  # prompts × 4 × side × side
    ratings: Tensor  # prompts × 4: its own estimate of each one's IoU


def _attend(layer: Any, queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    parts = layer.q_proj(queries), layer.k_proj(keys), layer.v_proj(values)
    batch, heads = max(map(len, parts)), layer.num_attention_heads
    shared = (each.expand(batch, -1, -1) for each in parts)
    return layer.o_proj(layers.float_attention(*shared, heads=heads))


def _doubling(layer: Any, place: Placement) -> nn.Module:
    """A transposed 2×2 convolution, with its four outputs side by side."""
    return layers.linear(
        layer.weight.permute(2, 3, 1, 0).flatten(0, 2), layer.bias.repeat(4), place
    )


class Sam:
    def __init__(self, loader: Loader, side: int) -> None:
        import transformers

        self._statistics = loader.fetch_vision_model(IMAGENET_STATISTICS, with_tokenizer=False)
        # The checkpoint is for video. Loading checks that all the weights for pictures are in it.
        self.network = loader.model(transformers.Sam2Model, "", dtype=torch.float32)
        self.weights = weights_fingerprint(self.network).partition("-")[0]
        self.side, self._grid = side, side // (4 * STRIDE)
        self.place = place = precision.for_weights(loader.place, self.weights)
        self._device, self._dtype = place.device, place.dtype
        centres = (torch.arange(self._grid, device=self._device) + 0.5) / self._grid
        places = torch.cartesian_prod(centres, centres).flip(1)
        self._positions = _fourier(self.network.shared_image_embedding, places).to(self._dtype)
        encoder, decoder = self.network.vision_encoder, self.network.mask_decoder
        blocks, activation = encoder.backbone.blocks, encoder.backbone.config.hidden_act
        encoder.backbone.blocks = nn.ModuleList(HieraBlock(b, activation, place) for b in blocks)
        self._doublings = [
            _doubling(each, place.careful)
            for each in (decoder.upscale_conv1, decoder.upscale_conv2)
        ]
        encoder.to(self._dtype)
        layers.fuse_linears(decoder.to(self._dtype), place.careful)
        layers.release_checkpoint(self.network)

    def embed(self, image: Image.Image) -> Embedding:
        network, grid = self.network, self._grid
        pixels = normalised_pixels([image], (self.side, self.side), self._statistics, self._device)
        maps = network.vision_encoder(pixels.to(self._dtype)).fpn_hidden_states
        quarters = network.mask_decoder.conv_s0(maps[0]).reshape(-1, grid, 2, 2, grid, 2, 2)
        halves = network.mask_decoder.conv_s1(maps[1]).reshape(-1, grid, 2, grid, 2)
        tokens = maps[2][0].flatten(1).T + network.no_memory_embedding[0]
        require_finite_output("SAM", self._dtype, tokens)
        return Embedding(
            tokens.contiguous(),
            halves.permute(1, 3, 2, 4, 0).reshape(grid**2, 4, -1).contiguous(),
            quarters.permute(1, 4, 2, 5, 3, 6, 0).reshape(grid**2, 4, 4, -1).contiguous(),
        )

    def outline(
        self, embedding: Embedding, points: Tensor, kinds: Tensor, before: Tensor | None = None
    ) -> Outlines:
        """From prompts × n × (x, y), as shares of the sides. `before` are logits to start from."""
        encoder, decoder = self.network.prompt_encoder, self.network.mask_decoder
        said = _fourier(encoder.shared_embedding, points.to(self._device) + 0.5 / self.side)
        said = said + encoder.point_embed(kinds.to(self._device))
        outputs = decoder.obj_score_token, decoder.iou_token, decoder.mask_tokens
        first = torch.cat([each.weight for each in outputs]).expand(len(said), -1, -1)
        last = encoder.not_a_point_embed.weight.expand(len(said), -1, -1)
        prompts = torch.cat([first, said, last], dim=1).to(self._dtype)
        found, step = (
            [],
            (_TOKENS_ON_A_GPU if prompts.is_cuda else _TOKENS_A_BATCH) // self._grid**2,
        )
        for start in range(0, len(prompts), step):
            if before is None:
                hint = encoder.no_mask_embed.weight[None]
            else:
                hint = encoder.mask_embed(before[start : start + step, None].to(self._device))
                hint = hint.flatten(2).mT
            image = (embedding.tokens + hint).to(self._dtype)
            found.append(self._decode(embedding, image, prompts[start : start + step]))
        return Outlines(*(torch.cat(parts).cpu().float() for parts in zip(*found, strict=True)))

    def _exchange(self, image: Tensor, prompts: Tensor) -> tuple[Tensor, Tensor]:
        """The prompts' tokens and the image's attend to each other."""
        transformer, tokens = self.network.mask_decoder.transformer, prompts
        for number, block in enumerate(transformer.layers):
            asking, placed = tokens + prompts if number else tokens, image + self._positions
            answer = _attend(block.self_attn, asking, asking, tokens)
            tokens = block.layer_norm1(tokens + answer if number else answer)
            answer = _attend(block.cross_attn_token_to_image, tokens + prompts, placed, image)
            tokens = block.layer_norm2(tokens + answer)
            tokens = block.layer_norm3(tokens + block.mlp(tokens))
            answer = _attend(block.cross_attn_image_to_token, placed, tokens + prompts, tokens)
            image = block.layer_norm4(answer.add_(image))
        placed = image + self._positions
        answer = _attend(transformer.final_attn_token_to_image, tokens + prompts, placed, image)
        return image, transformer.layer_norm_final_attn(tokens + answer)

    def _decode(self, embedding: Embedding, image: Tensor, prompts: Tensor) -> Outlines:
        decoder, grid = self.network.mask_decoder, self._grid
        image, tokens = self._exchange(image, prompts)
        norm, fine = decoder.upscale_layer_norm, self._doublings[0](image).unflatten(-1, (4, -1))
        fine = functional.layer_norm(
            fine.add_(embedding.halves), norm.normalized_shape, norm.weight, norm.bias, norm.eps
        )
        fine = (
            self._doublings[1](functional.gelu(fine))
            .unflatten(-1, (4, -1))
            .add_(embedding.quarters)
        )
        heads = enumerate(decoder.output_hypernetworks_mlps, 2)
        weights = torch.stack([head(tokens[:, place].contiguous()) for place, head in heads], dim=2)
        logits = (functional.gelu(fine).flatten(1, 3) @ weights).view(-1, grid, grid, 2, 2, 2, 2, 4)
        logits = logits.permute(0, 7, 1, 3, 5, 2, 4, 6).reshape(-1, 4, 4 * grid, 4 * grid)
        return Outlines(logits, decoder.iou_prediction_head(tokens[:, 1].contiguous()))


def _fourier(layer: Any, places: Tensor) -> Tensor:
    angles = 2 * math.pi * (2 * places - 1) @ layer.positional_embedding
    return torch.cat([angles.sin(), angles.cos()], dim=-1)
