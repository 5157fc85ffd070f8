"""What the captures of diffusion models share: noised latents, and means over layers."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from PIL import Image
from torch import Tensor

from maviseg.common import extras
from maviseg.common.checks import require_choice, require_integer, require_number
from maviseg.models import fingerprints, hooks
from maviseg.models.denoising import vae
from maviseg.models.framing import MAX_RESOLUTION, Framing, Resolution
from maviseg.models.loading.loader import Loader
from maviseg.models.loading.quiet import quiet_loading
from maviseg.models.model import Encoding, LayerOutputs, Model, require_layers
from maviseg.models.pixels import pixel_tensor

FEATURES = ("attention", "block")
_REMEMBERED_TEXTS = 64


class PaperLayers(NamedTuple):
    """The blocks that the paper reads, in a model of this name and depth."""

    layers: tuple[int, ...]
    depth: int
    model: str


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

    def result(self) -> LayerOutputs:
        if not self._sums:
            raise RuntimeError("nothing was captured: the transformer's blocks never ran")
        return {key: (s / count, x / count) for key, (s, x, count) in self._sums.items()}


def for_network(transformer: Any, *tensors: Tensor) -> list[Tensor]:
    device = hooks.execution_device(transformer)
    return [tensor.to(device, transformer.dtype) for tensor in tensors]


def require_one_image(latents: Tensor, axes: int) -> None:
    if latents.ndim != axes or len(latents) != 1:
        raise ValueError(
            f"latents must be a batch of one with {axes} axes, not {tuple(latents.shape)}"
        )


def choose_layers(
    paper: PaperLayers, layers: Sequence[int] | None, config: Mapping[str, Any], blocks: int
) -> list[int]:
    """The paper's layers by default, or those at the same relative depth in a shallower model."""
    if layers is None:
        layers, full_depth = paper.layers, paper.depth
        if max(layers) >= blocks:
            layers = sorted({layer * blocks // full_depth for layer in layers})
            warnings.warn(
                f"this model has only {blocks} blocks, so layers {layers} are read", stacklevel=2
            )
        elif blocks != full_depth or config.get("guidance_embeds") or config.get("qk_norm"):
            warnings.warn(
                f"the default layers {list(layers)} were chosen for {paper.model}, and "
                "this is another model; others may suit it better, so try --layers (layers=)",
                stacklevel=2,
            )
    return require_layers(layers, blocks)


def require_sigmas(sigmas: Sequence[float]) -> list[float]:
    if not sigmas:
        raise ValueError("sigmas is empty")
    return [require_number("sigmas", sigma, 1, inclusive=True) for sigma in sigmas]


def join_prompts(passes: Sequence[LayerOutputs]) -> LayerOutputs:
    """Each prompt's concepts side by side, with the mean of their features."""
    return {
        key: (
            torch.cat([each[key][0] for each in passes], dim=1),
            torch.stack([each[key][1] for each in passes]).mean(0),
        )
        for key in passes[0]
    }


def describe_transformer(
    kind: str, pipeline: Any, layers: list[int], features: str, text_fingerprints: Sequence[str]
) -> dict[str, Any]:
    def runs(name: str) -> bool:
        if name.startswith("transformer_blocks."):
            return fingerprints.block_of(name) <= max(layers)
        return not name.startswith(("single_transformer_blocks.", "norm_out.", "proj_out."))

    transformer = hooks.uncompiled(pipeline.transformer)
    # Biases, since quantisation leaves them alone.
    signature = transformer.context_embedder, transformer.transformer_blocks[0].norm1.linear
    return {
        "kind": kind,
        **fingerprints.describe_signature(*(hooks.resident(each, "bias") for each in signature)),
        "weights": fingerprints.joined(
            fingerprints.weights_fingerprint(transformer, runs),
            vae.encoder_fingerprint(pipeline.vae),
            *text_fingerprints,
        ),
        "layers": layers,
        "features": require_choice("features", features, FEATURES),
    }


def frame_transformer(pipeline: Any, resolution: Resolution | None, keep_aspect: bool) -> Framing:
    config, token = pipeline.transformer.config, 2 ** len(pipeline.vae.config.block_out_channels)
    if resolution is None:  # 1024 for the real models
        resolution = config.get("sample_size", 128) // 2 * token
    longest = min((config.get("pos_embed_max_size") or MAX_RESOLUTION) * token, MAX_RESOLUTION)
    return Framing(resolution, token, keep_aspect, longest=longest)


class Denoiser(Model):
    """Encodes the image once, then makes one independent pass for each noise level."""

    @staticmethod
    def usual_dtype(device: torch.device) -> torch.dtype:
        return torch.float32 if device.type == "cpu" else torch.float16

    @classmethod
    def load_parts(cls, loader: Loader, options: dict[str, Any]) -> list[Any]:
        extras.require("capture", "diffusers", "accelerate")
        import diffusers

        with quiet_loading(loader.repository.name, diffusers):
            return [cls._load_pipeline(loader, options)]

    @classmethod
    def _load_pipeline(cls, loader: Loader, options: dict[str, Any]) -> Any:
        """A stand-in for the stock pipeline, with only the parts that the capture runs."""
        raise NotImplementedError

    def __init__(
        self,
        denoiser: Any,
        autoencoder: Any,
        framing: Framing,
        source: dict[str, Any],
        sigmas: Sequence[float],
        seed: int,
    ) -> None:
        self.network, self._vae, self.framing = denoiser, autoencoder, framing
        noise = {"sigmas": require_sigmas(sigmas), "seed": require_integer("seed", seed, 0)}
        self.source = source | framing.describe() | noise
        self._texts: dict[tuple[str, ...], Any] = {}

    def _encode_text(self, concepts: Sequence[str]) -> Any:
        raise NotImplementedError

    def _read_step(
        self, image: Image.Image, latents: Tensor, text: Any, sigma: float, by_layer: bool
    ) -> LayerOutputs:
        raise NotImplementedError

    def _resize(self, image: Image.Image) -> Tensor:
        """1×3×H×W in [0, 1], antialiased. By default FLUX and SD3 resize their own way."""
        return pixel_tensor(image.resize(self.framing.size(image), Image.Resampling.BICUBIC))

    def _mix(self, clean: Tensor, noise: Tensor, sigma: float) -> Tensor:
        return (1 - sigma) * clean + sigma * noise

    def _text_for(self, concepts: Sequence[str]) -> Any:
        if (key := tuple(concepts)) not in self._texts:
            if len(self._texts) >= _REMEMBERED_TEXTS:
                del self._texts[next(iter(self._texts))]
            self._texts[key] = self._encode_text(concepts)
        return self._texts[key]

    def _noised_latents(self, image: Image.Image) -> list[tuple[Tensor, float]]:
        clean = vae.encode(self._vae, self._resize(image))
        # Drawn on the CPU, so that a seed means the same noise on every device.
        generator = torch.Generator().manual_seed(self.source["seed"])
        noise = torch.randn(clean.shape, generator=generator, device="cpu").to(clean)
        return [(self._mix(clean, noise, sigma), sigma) for sigma in self.source["sigmas"]]

    def _over_steps(self, passes: Iterator[LayerOutputs]) -> LayerOutputs:
        """Runs them, and stacks their outputs."""
        with hooks.offloaded_afterwards(self.network):
            steps = list(passes)
        outputs: LayerOutputs = {}
        for key in list(steps[0]):
            scores, features = zip(*(step.pop(key) for step in steps), strict=True)
            outputs[key] = torch.stack(scores), torch.stack(features)
        return outputs

    def encode_image(
        self, image: Image.Image, by_layer: bool = False, reused: bool = False
    ) -> Encoding:
        noised = self._noised_latents(image)

        def score(concepts: Sequence[str]) -> LayerOutputs:
            text = self._text_for(concepts)
            return self._over_steps(
                self._read_step(image, latents, text, sigma, by_layer) for latents, sigma in noised
            )

        return Encoding(score)
