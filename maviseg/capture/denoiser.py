"""What the FLUX and SD3 captures share: noised latents, and means over layers and timesteps."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from maviseg.backends.checks import require_integer, require_number
from maviseg.capture import hooks
from maviseg.capture.capturer import (
    Capturer,
    Readings,
    Resolution,
    fingerprint,
    fit_resolution,
    require_choice,
    require_layers,
)

FEATURES = ("attention", "block")
# The layers read, and the model's depth.
PAPER_LAYERS = {"flux": (tuple(range(10, 19)), 19), "sd3": ((9,), 24)}


class LayerMeans:
    """Running float32 means of scores and features, over all layers and optionally for each."""

    def __init__(self, by_layer: bool = False) -> None:
        self._by_layer = by_layer
        self._sums: dict[int | None, tuple[Tensor, Tensor, int]] = {}

    def add(self, layer: int, scores: Tensor, features: Tensor) -> None:
        for key in (None, layer) if self._by_layer else (None,):
            if key in self._sums:
                s, x, count = self._sums[key]
                self._sums[key] = (
                    s.add_(scores.to(s.device)),
                    x.add_(features.to(x.device)),
                    count + 1,
                )
            else:
                s, x = (each.to(torch.float32, copy=True) for each in (scores, features))
                self._sums[key] = s, x, 1

    def result(self) -> Readings:
        if not self._sums:
            raise RuntimeError("nothing was captured: the transformer's blocks never ran")
        return {key: (s / count, x / count) for key, (s, x, count) in self._sums.items()}


def for_transformer(transformer: Any, *tensors: Tensor) -> list[Tensor]:
    device = hooks.execution_device(transformer)
    return [tensor.to(device, transformer.dtype) for tensor in tensors]


def require_one_image(latents: Tensor, axes: int) -> None:
    if latents.ndim != axes or len(latents) != 1:
        raise ValueError(
            f"latents must be a batch of one with {axes} axes, not {tuple(latents.shape)}"
        )


def choose_layers(kind: str, layers: Sequence[int] | None, blocks: int) -> list[int]:
    """The paper's layers by default, or those at the same relative depth in a shallower model."""
    if layers is None:
        layers, full_depth = PAPER_LAYERS[kind]
        if max(layers) >= blocks:
            layers = sorted({layer * blocks // full_depth for layer in layers})
            warnings.warn(
                f"this model has only {blocks} blocks, so layers {layers} are read", stacklevel=2
            )
    return require_layers(layers, blocks)


def describe_transformer(
    kind: str, transformer: Any, layers: list[int], features: str
) -> dict[str, Any]:
    # Biases, since quantisation leaves them alone.
    marks = transformer.context_embedder, transformer.transformer_blocks[0].norm1.linear
    return {
        "kind": kind,
        "model": fingerprint(*(hooks.resident(module, "bias") for module in marks)),
        "layers": layers,
        "features": require_choice("features", features, FEATURES),
    }


class DiffusionCapturer(Capturer):
    """Encodes the image once, then makes one independent transformer pass per noise level."""

    def __init__(
        self,
        kind: str,
        pipeline: Any,
        resolution: Resolution | None,
        layers: Sequence[int] | None,
        sigmas: Sequence[float],
        features: str,
        seed: int,
    ) -> None:
        self._transformer, self._vae = hooks.uncompiled(pipeline.transformer), pipeline.vae
        token = 2 ** len(self._vae.config.block_out_channels)
        if resolution is None:  # 1024 for the real models
            resolution = self._transformer.config.get("sample_size", 128) // 2 * token
        self._size, self.grid = fit_resolution(resolution, token)
        if not sigmas:
            raise ValueError("sigmas is empty")
        self._layers = choose_layers(kind, layers, len(self._transformer.transformer_blocks))
        self.source = describe_transformer(kind, self._transformer, self._layers, features) | {
            "resolution": list(self._size),
            "sigmas": [require_number("sigmas", sigma, 1, inclusive=True) for sigma in sigmas],
            "seed": require_integer("seed", seed, 0),
        }

    @abstractmethod
    def _resize(self, image: Image.Image) -> Tensor:
        """1×3×H×W in [0, 1], at the capture's resolution."""

    @abstractmethod
    def _encode_text(self, concepts: Sequence[str]) -> Any: ...

    @abstractmethod
    def _read_step(self, latents: Tensor, text: Any, sigma: float, by_layer: bool) -> Readings: ...

    def _noised_latents(self, image: Image.Image) -> Iterator[tuple[Tensor, float]]:
        vae = self._vae
        pixels = (2 * self._resize(image) - 1).to(hooks.execution_device(vae), vae.dtype)
        with hooks.offloaded_afterwards(vae):
            encoded = vae.encode(pixels).latent_dist.mean.float()
        clean = (encoded - (vae.config.shift_factor or 0)) * vae.config.scaling_factor
        # Drawn on the CPU, so that a seed means the same noise on every device.
        generator = torch.Generator().manual_seed(self.source["seed"])
        noise = torch.randn(clean.shape, generator=generator, device="cpu").to(clean)
        for sigma in self.source["sigmas"]:
            yield (1 - sigma) * clean + sigma * noise, sigma

    def _read(self, image: Image.Image, concepts: Sequence[str], by_layer: bool) -> Readings:
        text = self._encode_text(concepts)
        with hooks.offloaded_afterwards(self._transformer):
            steps = [
                self._read_step(latents, text, sigma, by_layer)
                for latents, sigma in self._noised_latents(image)
            ]
        readings: Readings = {}
        for key in list(steps[0]):
            scores, features = zip(*(step.pop(key) for step in steps), strict=True)
            readings[key] = torch.stack(scores), torch.stack(features)
        return readings
