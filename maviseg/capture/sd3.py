"""Stable Diffusion 3, read by Seg4Diff (Kim et al., 2025): image-to-text attention."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.capture import hooks
from maviseg.capture.capturer import (
    Readings,
    Resolution,
    pixel_tensor,
    require_choice,
    require_layers,
)
from maviseg.capture.denoiser import (
    FEATURES,
    DiffusionCapturer,
    LayerMeans,
    for_transformer,
    require_one_image,
)

__all__ = ["text_attention"]

Spans = list[tuple[int, int]]
Prompt = tuple[Tensor, Tensor, Spans]  # states, pooled vector, and each concept's text columns

_PROJECTIONS = ("to_q", "to_k", "add_k_proj", "to_qkv", "to_added_qkv")
_CHUNK_ELEMENTS = 2**25


def noise_level(level: int) -> float:
    """σ of the `level`-th step from the end of SD3's 28-step, shift-3 schedule."""

    def shifted(u: float) -> float:
        return 3 * u / (1 + 2 * u)

    last = shifted(0.001)
    return shifted(last + (1 - last) * (level - 1) / 27)


SIGMAS = tuple(map(noise_level, (4, 8, 12)))


def _span_attention(attention: Any, seen: dict[str, Tensor], spans: Spans) -> Tensor:
    """Recomputes the probabilities, which fused attention kernels never expose."""
    if "to_qkv" in seen:
        seen["to_q"], seen["to_k"], _ = seen["to_qkv"].chunk(3, dim=-1)
        seen["add_k_proj"] = seen["to_added_qkv"].chunk(3, dim=-1)[1]
    if "to_q" not in seen:
        raise RuntimeError("this attention processor hides its keys; use SD3's stock one")

    def heads(name: str, norm: Any) -> Tensor:
        split = seen[name].unflatten(-1, (attention.heads, -1)).transpose(1, 2)
        return (split if norm is None else norm(split))[0].float()

    queries = heads("to_q", attention.norm_q)
    keys = torch.cat(
        [heads("to_k", attention.norm_k), heads("add_k_proj", attention.norm_added_k)], dim=1
    )
    tokens, scale = queries.shape[1], queries.shape[2] ** -0.5
    rows = max(_CHUNK_ELEMENTS // (attention.heads * keys.shape[1]), 1)
    with torch.autocast("cuda" if keys.is_cuda else "cpu", enabled=False):
        text = torch.cat(
            [
                (chunk * scale @ keys.mT).softmax(-1)[..., tokens:].mean(0)
                for chunk in queries.split(rows, dim=1)
            ]
        )
    return torch.stack([text[:, start:stop].mean(1) for start, stop in spans], dim=1)


def _one_pass(
    transformer: Any,
    latents: Tensor,
    prompt: Prompt,
    sigma: float,
    layers: Sequence[int],
    features: str,
    by_layer: bool,
) -> Readings:
    latents, states, pooled = for_transformer(transformer, latents, *prompt[:2])
    means = LayerMeans(by_layer)
    seen: dict[str, Tensor] = {}

    def score(attention: Any, *_: Any) -> None:
        seen["scores"] = _span_attention(attention, seen, prompt[2])

    def finish(layer: int, _: tuple, __: dict, outputs: tuple[Tensor, Tensor]) -> None:
        means.add(
            layer, seen["scores"], (seen["output"] if features == "attention" else outputs[1])[0]
        )
        seen.clear()

    with hooks.listening(transformer) as listener:
        for layer in layers:
            block = transformer.transformer_blocks[layer]
            listener.keep_outputs(block.attn, _PROJECTIONS, seen)
            listener.keep_attention_output(block.attn, seen)
            listener.after(block.attn, functools.partial(score, block.attn))
            listener.after(block, functools.partial(finish, layer))
        listener.after(transformer.transformer_blocks[max(layers)], hooks.stop)
        timestep = torch.full((1,), 1000 * float(sigma), device=latents.device)
        transformer(
            hidden_states=latents,
            encoder_hidden_states=states,
            pooled_projections=pooled,
            timestep=timestep,
        )
    return means.result()


def text_attention(
    transformer: Any,
    latents: Tensor,
    prompt_embeds: Tensor,
    pooled: Tensor,
    token_spans: Sequence[Sequence[int]] | Tensor,
    *,
    sigma: float,
    layers: Sequence[int],
    features: str = "attention",
) -> tuple[Tensor, Tensor]:
    """N×K scores and N×d features, float32, from one pass that ends after the last layer read.

    Args:
        transformer: an `SD3Transformer2DModel`.
        latents: 1×c×h×w, noised.
        prompt_embeds: 1×L×w text states.
        pooled: 1×p pooled text vector.
        token_spans: each concept's text columns, as [start, stop).
        sigma: the noise level, in [0, 1].
        layers: the blocks to average, counted from 0.
        features: "attention" outputs before their projection, or "block" outputs.
    """
    transformer = hooks.uncompiled(transformer)
    require_one_image(latents, 4)
    spans, length = [(int(start), int(stop)) for start, stop in token_spans], prompt_embeds.shape[1]
    if not spans or not all(0 <= start < stop <= length for start, stop in spans):
        raise ValueError(
            f"token_spans must be ranges within the {length} text columns, not {spans}"
        )
    layers = require_layers(layers, len(transformer.transformer_blocks))
    require_choice("features", features, FEATURES)
    with hooks.offloaded_afterwards(transformer):
        return _one_pass(
            transformer, latents, (prompt_embeds, pooled, spans), sigma, layers, features, False
        )[None]


class Sd3Capturer(DiffusionCapturer):
    def __init__(
        self,
        pipeline: Any,
        /,
        *,
        resolution: Resolution | None = None,
        layers: Sequence[int] | None = None,
        sigmas: Sequence[float] = SIGMAS,
        features: str = "attention",
        seed: int = 4,
    ) -> None:
        super().__init__("sd3", pipeline, resolution, layers, sigmas, features, seed)
        self._clips = (
            (pipeline.tokenizer, pipeline.text_encoder),
            (pipeline.tokenizer_2, pipeline.text_encoder_2),
        )
        if any(part is None for clip in self._clips for part in clip):
            raise ValueError("the pipeline was loaded without its two CLIP text encoders")
        self._length = pipeline.text_encoder.config.max_position_embeddings
        self._prompts = functools.lru_cache(maxsize=64)(self._make_prompts)

    def _resize(self, image: Image.Image) -> Tensor:
        # Seg4Diff takes the short side to 640, then stretches to 1024 without antialiasing.
        scale = min(
            0.625 * min(self._size) / min(image.size), 2.5 * max(self._size) / max(image.size)
        )
        width, height = (max(round(side * scale), 1) for side in image.size)
        smaller = image.resize((width, height), Image.Resampling.BILINEAR)
        return functional.interpolate(pixel_tensor(smaller), self._size[::-1], mode="bilinear")

    def _embed(self, words: list[str], spans: Spans) -> Prompt:
        states, pooled = [], []
        options = {"padding": "max_length", "max_length": self._length, "truncation": True}
        for tokenizer, encoder in self._clips:
            ids = tokenizer(" ".join(words), return_tensors="pt", **options).input_ids
            with hooks.offloaded_afterwards(encoder):
                output = encoder(ids.to(hooks.execution_device(encoder)), output_hidden_states=True)
            states.append(output.hidden_states[-2].cpu())
            pooled.append(output[0].cpu())
        joined = torch.cat(states, dim=-1)
        # Zeros fill T5's width, and stand in for its rows.
        padding = (
            0,
            self._transformer.config.joint_attention_dim - joined.shape[-1],
            0,
            self._length,
        )
        return functional.pad(joined, padding), torch.cat(pooled, dim=-1), spans

    def _make_prompts(self, concepts: tuple[str, ...]) -> list[Prompt]:
        groups: list[tuple[list[str], Spans]] = [([], [])]
        for concept in concepts:
            word = concept.split("-")[0].strip() or concept
            if word != concept:
                warnings.warn(
                    f"Seg4Diff reads {concept!r} as {word!r}; write it without the hyphen",
                    stacklevel=2,
                )
            count = len(self._clips[0][0](word, add_special_tokens=False).input_ids)
            if not 0 < count <= self._length - 2:
                raise ValueError(
                    f"concept {concept!r} has {count} tokens; 1 to {self._length - 2} fit"
                )
            start = groups[-1][1][-1][1] if groups[-1][1] else 1
            if start + count > self._length - 1:
                groups.append(([], []))
                start = 1
            groups[-1][0].append(word)
            groups[-1][1].append((start, start + count))
        if len(groups) > 1:
            warnings.warn(
                f"the concepts fill {len(groups)} prompts. Each takes its own passes, and scores "
                "from different prompts are only roughly comparable",
                stacklevel=2,
            )
        return [self._embed(*group) for group in groups]

    def _encode_text(self, concepts: Sequence[str]) -> list[Prompt]:
        return self._prompts(tuple(concepts))

    def _read_step(self, latents: Tensor, text: Any, sigma: float, by_layer: bool) -> Readings:
        settings = sigma, self._layers, self.source["features"], by_layer
        passes = [_one_pass(self._transformer, latents, prompt, *settings) for prompt in text]
        return {
            key: (
                torch.cat([each[key][0] for each in passes], dim=1),
                torch.stack([each[key][1] for each in passes]).mean(0),
            )
            for key in passes[0]
        }
