"""From a photograph and words to FLUX's scores and features."""

import os
from collections.abc import Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.common import sources
from maviseg.common.checks import require_choice
from maviseg.models import hooks
from maviseg.models.denoising.denoiser import (
    Denoiser,
    choose_layers,
    describe_transformer,
    frame_transformer,
    require_sigmas,
)
from maviseg.models.flux.concept_stream import SCORE_RULES, ImageMemory
from maviseg.models.flux.forward_pass import one_pass, pack
from maviseg.models.flux.parts import PAPER_LAYERS, load_pipeline
from maviseg.models.flux.t5_text import T5Text
from maviseg.models.framing import Resolution
from maviseg.models.loading.loader import Loader
from maviseg.models.model import Encoding, LayerOutputs
from maviseg.models.pixels import pixel_tensor

SIGMAS = (0.75, 0.5, 0.25)


class Flux(Denoiser):
    kind, title = "flux", "FLUX.1"
    recognises = r"Flux(Kontext)?(Img2Img|Inpaint)?Pipeline"
    loading_options = "offload", "transformer"
    takes_float8 = True

    @staticmethod
    def usual_dtype(device: torch.device) -> torch.dtype:
        """On a CPU too, where float32 would take 17 GB."""
        nvidia = device.type == "cuda" and not torch.version.hip
        too_old = nvidia and torch.cuda.get_device_capability(device)[0] < 8
        return torch.float16 if too_old else torch.bfloat16

    @classmethod
    def _load_pipeline(cls, loader: Loader, options: dict[str, Any]) -> Any:
        sigmas, file = (
            require_sigmas(options.get("sigmas", SIGMAS)),
            options.pop("transformer", None),
        )
        pipeline, options["layers"] = load_pipeline(
            loader, options.get("layers"), sigmas, file and os.fspath(file)
        )
        return pipeline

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
            PAPER_LAYERS, layers, transformer.config, len(transformer.transformer_blocks)
        )
        self._text = T5Text(pipeline, pieces, text_length)
        source = describe_transformer(
            self.kind, pipeline, layers, features, [self._text.fingerprint()]
        )
        framing = frame_transformer(pipeline, resolution, keep_aspect)
        super().__init__(transformer, pipeline.vae, framing, source, sigmas, seed)
        self.source |= {
            "readout": require_choice("readout", readout, SCORE_RULES),
            "prompt": prompt,
        }
        self.source |= {"pieces": pieces} if pieces != "first" else {}
        if self._text.length != sources.IMPLIED["text_length"]:
            self.source["text_length"] = self._text.length

    def encode_words(self, concepts: Sequence[str]) -> None:
        self._text.encode(self.source["prompt"], concepts)

    def _resize(self, image: Image.Image) -> Tensor:
        if self.framing.keep_aspect:
            return super()._resize(image)
        size = self.framing.size(image)[::-1]
        return functional.interpolate(pixel_tensor(image), size, mode="nearest")

    def _encode_text(self, concepts: Sequence[str]) -> Any:
        return *self._text.embed(self.source["prompt"], concepts), None

    def _read_step(
        self, image: Image.Image, latents: Tensor, text: Any, sigma: float, by_layer: bool
    ) -> LayerOutputs:
        return self._pass(pack(latents), self.framing.grid(image), text, sigma, by_layer)

    def _pass(
        self,
        tokens: Tensor,
        grid: tuple[int, int],
        text: Any,
        sigma: float,
        by_layer: bool,
        memory: ImageMemory | None = None,
    ) -> LayerOutputs:
        settings = self.source["layers"], self.source["readout"], self.source["features"], by_layer
        return one_pass(self.network, tokens, text, sigma, grid, *settings, memory)

    def encode_image(
        self, image: Image.Image, by_layer: bool = False, reused: bool = False
    ) -> Encoding:
        """The image never sees the concepts, so new ones need only their own stream."""
        if not reused:
            return super().encode_image(image, by_layer)
        prompt = self._text.embed_prompt(self.source["prompt"])
        steps = [(pack(x), sigma, ImageMemory()) for x, sigma in self._noised_latents(image)]
        no_words, grid = (prompt, torch.zeros_like(prompt[:, :1]), None), self.framing.grid(image)
        first = self._over_steps(
            self._pass(x, grid, no_words, sigma, by_layer, memory) for x, sigma, memory in steps
        )

        def score(concepts: Sequence[str]) -> LayerOutputs:
            # A pass over one token costs next to nothing, and brings in any offloaded weights.
            text = prompt[:, :1], *self._text_for(concepts)[1:]
            outputs = self._over_steps(
                self._pass(x[:, :1], (1, 1), text, sigma, by_layer, memory)
                for x, sigma, memory in steps
            )
            return {key: (scores, first[key][1]) for key, (scores, _) in outputs.items()}

        return Encoding(score, first[None][1])
