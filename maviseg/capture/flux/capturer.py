"""From a photograph and words to FLUX's scores and features."""

from collections.abc import Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.capture import hooks
from maviseg.capture.capturer import (
    Readings,
    View,
    pixel_tensor,
    require_choice,
)
from maviseg.capture.denoising.denoiser import (
    DenoiserCapturer,
    choose_layers,
    describe_transformer,
    frame_transformer,
)
from maviseg.capture.flux.concept_stream import READOUTS, ImageMemory
from maviseg.capture.flux.forward_pass import one_pass, pack
from maviseg.capture.flux.t5_text import T5Text
from maviseg.capture.framing import Resolution
from maviseg.common import sources

SIGMAS = (0.75, 0.5, 0.25)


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
        text_length: int | None = None,
        seed: int = 4,
    ) -> None:
        transformer = hooks.uncompiled(pipeline.transformer)
        layers = choose_layers(
            "flux", layers, transformer.config, len(transformer.transformer_blocks)
        )
        self._text = T5Text(pipeline, pieces, text_length)
        source = describe_transformer(
            "flux", pipeline, layers, features, [self._text.fingerprint()]
        )
        framing = frame_transformer(pipeline, resolution, keep_aspect)
        super().__init__(transformer, pipeline.vae, framing, source, sigmas, seed)
        self.source |= {"readout": require_choice("readout", readout, READOUTS), "prompt": prompt}
        self.source |= {"pieces": pieces} if pieces != "first" else {}
        if self._text.length != sources.IMPLIED["text_length"]:
            self.source["text_length"] = self._text.length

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
        return self._pass(pack(latents), self.framing.grid(image), text, sigma, by_layer)

    def _pass(
        self,
        tokens: Tensor,
        grid: tuple[int, int],
        text: Any,
        sigma: float,
        by_layer: bool,
        memory: ImageMemory | None = None,
    ) -> Readings:
        settings = self.source["layers"], self.source["readout"], self.source["features"], by_layer
        return one_pass(self.network, tokens, text, sigma, grid, *settings, memory)

    def view(self, image: Image.Image, by_layer: bool = False, reused: bool = False) -> View:
        """The image never sees the concepts, so new ones need only their own stream."""
        if not reused:
            return super().view(image, by_layer)
        prompt = self._text.embed_prompt(self.source["prompt"])
        steps = [(pack(x), sigma, ImageMemory()) for x, sigma in self._noised_latents(image)]
        no_words, grid = (prompt, torch.zeros_like(prompt[:, :1]), None), self.framing.grid(image)
        first = self._over_steps(
            self._pass(x, grid, no_words, sigma, by_layer, memory) for x, sigma, memory in steps
        )

        def score(concepts: Sequence[str]) -> Readings:
            # A pass over one token costs next to nothing, and brings in any offloaded weights.
            text = prompt[:, :1], *self._text_for(concepts)[1:]
            readings = self._over_steps(
                self._pass(x[:, :1], (1, 1), text, sigma, by_layer, memory)
                for x, sigma, memory in steps
            )
            return {key: (scores, first[key][1]) for key, (scores, _) in readings.items()}

        return View(score, first[None][1])
