"""FLUX, read by ConceptAttention (Helbling et al., 2025)."""

import contextlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.capture import hooks
from maviseg.capture.capturer import (
    Readings,
    pixel_tensor,
    require_choice,
    require_layers,
)
from maviseg.capture.concept_stream import READOUTS, ConceptStream
from maviseg.capture.denoiser import (
    FEATURES,
    DenoiserCapturer,
    LayerMeans,
    choose_layers,
    describe_transformer,
    for_network,
    frame_transformer,
    require_one_image,
)
from maviseg.capture.framing import Resolution
from maviseg.capture.record import Capture
from maviseg.capture.t5_text import T5Text
from maviseg.vocabulary import Concepts, Vocabulary

__all__ = ["concept_attention", "record"]

SIGMAS = (0.75, 0.5, 0.25)


def pack(latents: Tensor) -> Tensor:
    """Each 2×2 patch becomes one token, ordered by channel, row and column."""
    return functional.pixel_unshuffle(latents, 2).flatten(2).mT


def _one_pass(
    transformer: Any,
    latents: Tensor,
    text: tuple[Tensor, Tensor, Tensor | None],
    sigma: float,
    grid: Sequence[int],
    layers: Sequence[int],
    readout: str,
    features: str,
    by_layer: bool,
) -> Readings:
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
        ConceptStream(transformer, concept_embeds, layers, readout, features, means).attach(
            listener
        )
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
        require_choice("readout", readout, READOUTS),
        require_choice("features", features, FEATURES),
    )
    text = prompt_embeds, concept_embeds, pooled
    with hooks.offloaded_afterwards(transformer):
        return _one_pass(transformer, latents, text, sigma, grid, layers, *choices, False)[None]


class FluxCapturer(DenoiserCapturer):
    def __init__(
        self,
        pipeline: Any,
        /,
        *,
        resolution: Resolution | None = None,
        keep_aspect: bool = False,
        layers: Sequence[int] | None = None,
        sigmas: Sequence[float] = SIGMAS,
        readout: str = "dot",
        features: str = "attention",
        prompt: str = "",
        pieces: str = "first",
        seed: int = 4,
    ) -> None:
        transformer = hooks.uncompiled(pipeline.transformer)
        layers = choose_layers(
            "flux", layers, transformer.config, len(transformer.transformer_blocks)
        )
        source = describe_transformer("flux", transformer, layers, features)
        framing = frame_transformer(pipeline, resolution, keep_aspect)
        super().__init__(transformer, pipeline.vae, framing, source, sigmas, seed)
        self.source |= {"readout": require_choice("readout", readout, READOUTS), "prompt": prompt}
        self.source |= {"pieces": pieces} if pieces != "first" else {}
        self._text = T5Text(pipeline, pieces)

    def prepare(self, concepts: Sequence[str]) -> None:
        self._text.prepare(self.source["prompt"], concepts)

    def _resize(self, image: Image.Image) -> Tensor:
        if self.framing.keep_aspect:
            return super()._resize(image)
        size = self.framing.size(image)[::-1]
        return functional.interpolate(pixel_tensor(image), size, mode="nearest")

    def _encode_text(self, concepts: Sequence[str]) -> Any:
        return *self._text.embed(self.source["prompt"], concepts), None

    def _read_step(
        self, image: Image.Image, latents: Tensor, text: Any, sigma: float, by_layer: bool
    ) -> Readings:
        settings = self.source["layers"], self.source["readout"], self.source["features"], by_layer
        return _one_pass(
            self.network, pack(latents), text, sigma, self.framing.grid(image), *settings
        )


@contextlib.contextmanager
def record(
    pipeline: Any,
    concepts: Concepts,
    *,
    layers: Sequence[int] | None = None,
    steps: Collection[int] | None = None,
    readout: str = "dot",
    features: str = "attention",
    pieces: str = "first",
) -> Iterator[list[Capture]]:
    """Capture while a stock `FluxPipeline` generates once, without changing its image.

    Yields a list that, on leaving the block, holds a `Capture` for each image generated: the mean
    over the denoising `steps`, counted from 0, or over all of them.
    """
    transformer, vocabulary = hooks.uncompiled(pipeline.transformer), Vocabulary.of(concepts)
    if getattr(transformer, "is_cache_enabled", False):
        raise ValueError(
            "a step cache skips blocks; call pipeline.transformer.disable_cache() first"
        )
    layers = choose_layers("flux", layers, transformer.config, len(transformer.transformer_blocks))
    source = describe_transformer("flux", transformer, layers, features)
    source["readout"] = require_choice("readout", readout, READOUTS)
    means = LayerMeans()
    sigmas: list[float] = []
    grid: list[int] = []
    latents: list[Tensor] = []
    embeds = T5Text(pipeline, pieces).embed(None, vocabulary.words)[1]
    stream = ConceptStream(transformer, embeds, layers, readout, features, means)

    def begin_pass(_: tuple, kwargs: dict) -> None:
        sigma = float(kwargs["timestep"][0])
        if sigmas and sigma > sigmas[-1]:
            raise RuntimeError("record() captures one generation; open it again for the next")
        # The negative prompt's pass has the same latents. In bfloat16 two steps can share a level.
        negative = sigma in sigmas[-1:] and torch.equal(kwargs["hidden_states"], latents[0])
        stream.active = not negative and (steps is None or len(sigmas) in steps)
        if not negative:
            sigmas.append(sigma)
            latents[:] = [kwargs["hidden_states"].clone()]
        # Kontext's reference image follows the generated one, with a first coordinate of 1.
        ids = kwargs["img_ids"]
        grid[:] = (ids[ids[:, 0] == 0].amax(0)[1:] + 1).int().tolist()

    captures: list[Capture] = []
    with hooks.Hooks() as listener, torch.compiler.set_stance("force_eager"):
        listener.before(transformer, begin_pass)
        stream.attach(listener)
        yield captures
    source["sigmas"] = [s for step, s in enumerate(sigmas) if steps is None or step in steps]
    if not source["sigmas"]:
        raise RuntimeError(f"nothing was captured: the pipeline ran {len(sigmas)} steps")
    token = 2 * pipeline.vae_scale_factor
    rows, columns = grid
    details = (
        (rows, columns),
        vocabulary.words,
        source,
        (columns * token, rows * token),
        vocabulary.classes,
    )
    generated = (each[:, : rows * columns] for each in means.result()[None])
    captures += [Capture(s, x, *details) for s, x in zip(*generated, strict=True)]
