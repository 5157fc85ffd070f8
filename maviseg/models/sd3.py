"""Stable Diffusion 3, read by Seg4Diff (Kim et al., 2025): image-to-text attention."""

import functools
import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.common.checks import require_choice
from maviseg.models import hooks
from maviseg.models.denoising import clip_prompts, skeletons, vae
from maviseg.models.denoising.clip_prompts import Spans
from maviseg.models.denoising.denoiser import (
    FEATURES,
    Denoiser,
    LayerMeans,
    PaperLayers,
    choose_layers,
    describe_transformer,
    for_network,
    frame_transformer,
    join_prompts,
    require_one_image,
)
from maviseg.models.fingerprints import weights_fingerprint
from maviseg.models.framing import Resolution
from maviseg.models.loading.checkpoints import DIFFUSERS
from maviseg.models.loading.loader import Loader
from maviseg.models.model import LayerOutputs, require_layers
from maviseg.models.pixels import pixel_tensor

Prompt = tuple[Tensor, Tensor, Spans]  # states, pooled vector, and each concept's text columns

PAPER_LAYERS = PaperLayers((9,), 24, "Stable Diffusion 3 Medium")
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
) -> LayerOutputs:
    latents, states, pooled = for_network(transformer, latents, *prompt[:2])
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


def sd3_skeleton(config: dict[str, Any], layers: Sequence[int]) -> Any:
    import diffusers

    with torch.device("meta"):
        transformer = diffusers.SD3Transformer2DModel.from_config(config).eval()
    # Sliced afterwards: a lower num_layers would change the last block's shapes.
    transformer.transformer_blocks = transformer.transformer_blocks[: max(layers) + 1]
    transformer.norm_out = transformer.proj_out = None
    return transformer


class Sd3(Denoiser):
    kind, title, recognises = "sd3", "Stable Diffusion 3", r"StableDiffusion3.*"
    loading_options = ("offload",)
    takes_float8 = True

    @classmethod
    def _load_pipeline(cls, loader: Loader, options: dict[str, Any]) -> Any:
        config = loader.repository.read_json("transformer/config.json")
        layers = choose_layers(PAPER_LAYERS, options.get("layers"), config, config["num_layers"])
        transformer, options["layers"] = sd3_skeleton(config, layers), layers
        loader.want_weights("transformer", DIFFUSERS, transformer)
        loader.want_weights("vae", DIFFUSERS)
        clip_prompts.want_encoders(loader, projections := {"": True, "_2": True})
        loader.fetch()
        parts = clip_prompts.load_encoders(loader, projections) | {"vae": vae.load_encoder(loader)}
        skeletons.fill_transformer(transformer, loader.weights("transformer"), loader.place)
        return SimpleNamespace(transformer=transformer, **parts)

    def __init__(
        self,
        pipeline: Any,
        /,
        *,
        resolution: Resolution | None = None,
        keep_aspect: bool = False,
        layers: Sequence[int] | None = None,
        sigmas: Sequence[float] = SIGMAS,
        features: str = "attention",
        seed: int = 4,
    ) -> None:
        transformer = hooks.uncompiled(pipeline.transformer)
        layers = choose_layers(
            PAPER_LAYERS, layers, transformer.config, len(transformer.transformer_blocks)
        )
        self._clips = (
            (pipeline.tokenizer, pipeline.text_encoder),
            (pipeline.tokenizer_2, pipeline.text_encoder_2),
        )
        if any(part is None for clip in self._clips for part in clip):
            raise ValueError("the pipeline was loaded without its two CLIP text encoders")
        texts = [weights_fingerprint(encoder) for _, encoder in self._clips]
        source = describe_transformer(self.kind, pipeline, layers, features, texts)
        framing = frame_transformer(pipeline, resolution, keep_aspect)
        super().__init__(transformer, pipeline.vae, framing, source, sigmas, seed)
        self._length = pipeline.text_encoder.config.max_position_embeddings

    def _resize(self, image: Image.Image) -> Tensor:
        if self.framing.keep_aspect:
            return super()._resize(image)
        size = self.framing.size(image)
        # Seg4Diff takes the short side to 640, then stretches to 1024 without antialiasing.
        scale = min(0.625 * min(size) / min(image.size), 2.5 * max(size) / max(image.size))
        width, height = (max(round(side * scale), 1) for side in image.size)
        smaller = image.resize((width, height), Image.Resampling.BILINEAR)
        return functional.interpolate(pixel_tensor(smaller), size[::-1], mode="bilinear")

    def _embed(self, text: str, spans: Spans) -> Prompt:
        encoded = [clip_prompts.encode(*clip, text) for clip in self._clips]
        joined = torch.cat([each.penultimate for each in encoded], dim=-1)
        # Zeros fill T5's width, and stand in for its rows.
        padding = 0, self.network.config.joint_attention_dim - joined.shape[-1], 0, self._length
        pooled = torch.cat([each.pooled for each in encoded if each.pooled is not None], dim=-1)
        return functional.pad(joined, padding), pooled, spans

    def _encode_text(self, concepts: Sequence[str]) -> list[Prompt]:
        words = [concept.split("-")[0].strip() or concept for concept in concepts]
        for concept, word in zip(concepts, words, strict=True):
            if word != concept:
                warnings.warn(
                    f"Seg4Diff reads {concept!r} as {word!r}; write it without the hyphen",
                    stacklevel=2,
                )
        prompts = clip_prompts.split_into_prompts(self._clips[0][0], words, self._length)
        return [self._embed(*prompt) for prompt in prompts]

    def _read_step(
        self, image: Image.Image, latents: Tensor, text: Any, sigma: float, by_layer: bool
    ) -> LayerOutputs:
        settings = sigma, self.source["layers"], self.source["features"], by_layer
        return join_prompts([_one_pass(self.network, latents, each, *settings) for each in text])
