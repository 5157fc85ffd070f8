"""From a photograph and words to FLUX's scores and features."""

from collections.abc import Sequence
from typing import Any

from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg import sources
from maviseg.capture import hooks
from maviseg.capture.capturer import (
    Readings,
    pixel_tensor,
    require_choice,
)
from maviseg.capture.denoiser import (
    DenoiserCapturer,
    choose_layers,
    describe_transformer,
    frame_transformer,
)
from maviseg.capture.flux.concept_stream import READOUTS
from maviseg.capture.flux.forward_pass import one_pass, pack
from maviseg.capture.flux.t5_text import T5Text
from maviseg.capture.framing import Resolution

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
        settings = self.source["layers"], self.source["readout"], self.source["features"], by_layer
        return one_pass(
            self.network, pack(latents), text, sigma, self.framing.grid(image), *settings
        )
