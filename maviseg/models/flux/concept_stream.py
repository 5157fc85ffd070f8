"""ConceptAttention's concept stream, run from hooks beside a stock FLUX transformer.

Concepts borrow each double block's text-side weights, and attend to each other and to the image
keys and values that the block has just computed. The image and the prompt never see them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from maviseg.models.denoising.denoiser import LayerMeans
from maviseg.models.hooks import Hooks


def _dot(image: Tensor, concepts: Tensor) -> Tensor:
    return image @ concepts.mT


def _softmax(image: Tensor, concepts: Tensor) -> Tensor:
    return _dot(image, concepts).softmax(-1)


def _linear(image: Tensor, concepts: Tensor) -> Tensor:
    shifted = concepts - concepts.amin(-2, keepdim=True)
    total = shifted.sum(-2, keepdim=True)
    return _dot(image, shifted / torch.where(total == 0, 1, total))


SCORE_RULES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "dot": _dot,
    "softmax": _softmax,
    "linear": _linear,
}


# By block, in main memory: the image's keys and values, and its attention output if that is read.
ImageMemory = dict[int, list[Tensor]]


class ConceptStream:
    """While `active`, adds each read layer's batch of scores and features to `means`.

    An empty `memory` is filled. Given a full one, concepts attend to its image, not the pass's.
    """

    def __init__(
        self,
        transformer: Any,
        concept_embeds: Tensor,
        layers: Sequence[int],
        score_rule: str,
        features: str,
        means: LayerMeans,
        memory: ImageMemory | None = None,
    ) -> None:
        self.active, self._memory = True, memory
        self._transformer, self._embeds, self._layers = transformer, concept_embeds, layers
        self._score_rule, self._features, self._means = SCORE_RULES[score_rule], features, means
        self._seen: dict[str, Tensor] = {}

    def attach(self, hooks: Hooks) -> None:
        hooks.after(self._transformer.time_text_embed, self._start)
        for layer in range(max(self._layers) + 1):
            block = self._transformer.transformer_blocks[layer]
            # norm_k fires whether or not the projections are fused.
            hooks.keep_outputs(block.attn, ("norm_k", "to_v", "to_qkv"), self._seen)
            hooks.keep_attention_output(block.attn, self._seen)
            # On the attention and not the block: offloaded weights leave as the block returns.
            hooks.after(block.attn, functools.partial(self._advance, layer, block))
            hooks.after(block, functools.partial(self._finish, layer))

    def _start(self, args: tuple, _: dict, modulation: Tensor) -> None:
        if not self.active:
            return
        # Concepts always get a zero pooled vector. `forward` skips this very hook.
        *timing, pooled = args
        self._modulation = self._transformer.time_text_embed.forward(
            *timing, torch.zeros_like(pooled)
        )
        embeds = self._embeds.to(modulation).expand(len(modulation), -1, -1)
        self._state = self._transformer.context_embedder(embeds)

    def _image_keys_and_values(self, rotation: Sequence[Tensor] | None) -> tuple[Tensor, Tensor]:
        from diffusers.models.embeddings import apply_rotary_emb

        seen = self._seen
        if "norm_k" not in seen or not {"to_v", "to_qkv"} & set(seen):
            raise RuntimeError("this attention processor hides its keys; use FLUX's stock one")
        keys = seen["norm_k"]
        values = seen["to_v"] if "to_v" in seen else seen["to_qkv"].chunk(3, dim=-1)[2]
        if rotation is not None:  # tokens are ordered text, then image
            image_rotation = tuple(part[-keys.shape[1] :] for part in rotation)
            keys = apply_rotary_emb(keys, image_rotation, sequence_dim=1)
        return keys, values.unflatten(-1, keys.shape[-2:])

    def _image_side(self, layer: int, rotation: Sequence[Tensor] | None) -> list[Tensor]:
        side = [*self._image_keys_and_values(rotation)]
        side += [self._seen["output"]] if layer in self._layers else []
        if self._memory is None:
            return side
        if layer not in self._memory:
            self._memory[layer] = [each.to("cpu", copy=True) for each in side]
            return side
        return [each.to(side[0].device) for each in self._memory[layer]]

    def _advance(self, layer: int, block: Any, _: tuple, kwargs: dict, __: Any) -> None:
        if not self.active:
            return
        attention = block.attn
        image_keys, image_values, *read = self._image_side(layer, kwargs.get("image_rotary_emb"))
        state, modulation = (each.to(image_keys.device) for each in (self._state, self._modulation))
        normed, attention_gate, shift, scale, mlp_gate = block.norm1_context(state, emb=modulation)
        queries, keys, values = (
            project(normed).unflatten(-1, image_keys.shape[-2:])
            for project in (attention.add_q_proj, attention.add_k_proj, attention.add_v_proj)
        )
        heads = scaled_dot_product_attention(
            attention.norm_added_q(queries).transpose(1, 2),
            torch.cat([attention.norm_added_k(keys), image_keys], dim=1).transpose(1, 2),
            torch.cat([values, image_values], dim=1).transpose(1, 2),
        )
        output = heads.transpose(1, 2).flatten(2)
        if layer in self._layers:
            with torch.autocast("cuda" if output.is_cuda else "cpu", enabled=False):
                self._scores = self._score_rule(read[0].float(), output.float())
        if layer == max(self._layers):
            return
        state = state + attention_gate[:, None] * attention.to_add_out(output)
        normed = block.norm2_context(state) * (1 + scale[:, None]) + shift[:, None]
        state = state + mlp_gate[:, None] * block.ff_context(normed)
        # As the block does for its own text stream.
        self._state = state.clip(-65504, 65504) if state.dtype == torch.float16 else state

    def _finish(self, layer: int, _: tuple, __: dict, outputs: tuple[Tensor, Tensor]) -> None:
        if self.active and layer in self._layers:
            features = self._seen["output"] if self._features == "attention" else outputs[1]
            self._means.add(layer, self._scores, features)
        self._seen.clear()
