"""Stable Diffusion 1.5 and SDXL: cross-attention as scores, and a decoder block as features."""

import functools
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from maviseg.models import fingerprints, hooks
from maviseg.models.denoising import clip_prompts, vae
from maviseg.models.denoising.clip_prompts import Spans
from maviseg.models.denoising.denoiser import Denoiser, for_network, join_prompts
from maviseg.models.framing import Framing, Resolution
from maviseg.models.loading.checkpoints import DIFFUSERS
from maviseg.models.loading.errors import ModelError
from maviseg.models.loading.loader import Loader
from maviseg.models.model import LayerOutputs, require_layers
from maviseg.models.pixels import resample

# Shares of the training schedule: timesteps 50, 150 and 250. Chosen, not tuned.
SIGMAS = (0.05, 0.15, 0.25)
Prompt = tuple[Tensor, Tensor | None, Spans]  # states, SDXL's pooled vector, and the columns


def _span_attention(attention: Any, image: Tensor, text: Tensor, spans: Spans) -> Tensor:
    """Recomputes the probabilities, which fused attention kernels never expose."""
    queries, keys = (
        projected[0].unflatten(-1, (attention.heads, -1)).transpose(0, 1).float()
        for projected in (attention.to_q(image), attention.to_k(text))
    )
    with torch.autocast("cuda" if keys.is_cuda else "cpu", enabled=False):
        shares = (queries * attention.scale @ keys.mT).softmax(-1).mean(0)
    return torch.stack([shares[:, start:stop].mean(1) for start, stop in spans], dim=1)


def _choose_blocks(unet: Any, layers: Sequence[int] | None) -> list[int]:
    """By default the two coarsest decoder blocks with cross-attention."""
    usable = [n for n, block in enumerate(unet.up_blocks) if getattr(block, "attentions", None)]
    chosen = require_layers(usable[:2] if layers is None else layers, len(unet.up_blocks))
    if not set(chosen) <= set(usable):
        raise ValueError(
            f"layers must be decoder blocks with cross-attention, {usable}, not {chosen}"
        )
    return chosen


def signal_shares(scheduler: Any) -> Tensor:
    """ᾱ at each training timestep, as the scheduler itself has it."""
    config = scheduler.config
    by_sigma = config.get("timestep_type") == "continuous" or config.get("use_flow_sigmas")
    if by_sigma or not hasattr(scheduler, "alphas_cumprod"):
        raise ValueError(
            f"this U-Net's {type(scheduler).__name__} doesn't add noise by discrete timesteps, as "
            "Stable Diffusion 1.5 and SDXL were trained to, so maviseg cannot read it. Use a model "
            "with a DDIM, Euler, PNDM, DPM-Solver, LCM or TCD scheduler"
        )
    return torch.as_tensor(scheduler.alphas_cumprod)


def _load_scheduler(loader: Loader) -> Any:
    import diffusers

    config = loader.repository.read_json("scheduler/scheduler_config.json")
    name = loader.repository.read_json("model_index.json").get("scheduler", [None])[-1]
    try:
        return getattr(diffusers, name or config["_class_name"]).from_config(config)
    except ImportError:
        # Its sampler needs another package, but its noise doesn't.
        if {"beta_start", "beta_end", "beta_schedule"} <= config.keys():
            return diffusers.DDPMScheduler.from_config(config)
        raise
    except (AttributeError, KeyError) as error:
        raise ModelError(f"{loader.name_of('scheduler')} is of an unknown kind, {name}") from error


class Unet(Denoiser):
    kind, title = "unet", "Stable Diffusion 1.5, SDXL"
    recognises = r"StableDiffusion(XL)?(Img2Img)?Pipeline"

    @classmethod
    def _load_pipeline(cls, loader: Loader, options: dict[str, Any]) -> Any:
        import diffusers

        config = loader.repository.read_json("unet/config.json")
        xl = config.get("addition_embed_type") == "text_time"
        projections = {"": False, "_2": True} if xl else {"": False}
        loader.want_weights("unet", DIFFUSERS)
        loader.want_weights("vae", DIFFUSERS)
        clip_prompts.want_encoders(loader, projections)
        signal_shares(scheduler := _load_scheduler(loader))  # refuses before the download
        loader.fetch()
        return SimpleNamespace(
            unet=loader.model(diffusers.UNet2DConditionModel, "unet"),
            vae=vae.load_encoder(loader),
            scheduler=scheduler,
            **clip_prompts.load_encoders(loader, projections),
        )

    def __init__(
        self,
        pipeline: Any,
        /,
        *,
        resolution: Resolution | None = None,
        keep_aspect: bool = False,
        layers: Sequence[int] | None = None,
        sigmas: Sequence[float] = SIGMAS,
        seed: int = 4,
    ) -> None:
        unet = hooks.uncompiled(pipeline.unet)
        self._layers = _choose_blocks(unet, layers)
        latent = 2 ** (len(pipeline.vae.config.block_out_channels) - 1)
        self._coarsest = latent * 2 ** (len(unet.up_blocks) - 1)
        resolution = unet.config.sample_size * latent if resolution is None else resolution
        token = self._coarsest >> self._layers[-1]
        framing = Framing(resolution, token, keep_aspect, multiple=self._coarsest)
        self._clips = [(pipeline.tokenizer, pipeline.text_encoder)]
        if unet.config.addition_embed_type == "text_time":
            self._clips.append((pipeline.tokenizer_2, pipeline.text_encoder_2))
        if any(part is None for clip in self._clips for part in clip):
            raise ValueError("the pipeline was loaded without its text encoders")
        self._signal = signal_shares(pipeline.scheduler)
        # Biases, since quantisation leaves them alone.
        signature = unet.conv_in, unet.time_embedding.linear_1
        source = {
            "kind": self.kind,
            **fingerprints.describe_signature(
                *(hooks.resident(each, "bias") for each in signature)
            ),
            "weights": fingerprints.joined(
                fingerprints.weights_fingerprint(unet, self._runs),
                vae.encoder_fingerprint(pipeline.vae),
                *(fingerprints.weights_fingerprint(encoder) for _, encoder in self._clips),
            ),
            "layers": self._layers,
            "features": "block",
        }
        super().__init__(unet, pipeline.vae, framing, source, sigmas, seed)

    def _runs(self, name: str) -> bool:
        if name.startswith("up_blocks."):
            return fingerprints.block_of(name) <= self._layers[-1]
        return not name.startswith(("conv_norm_out.", "conv_out."))

    def _timestep(self, sigma: float) -> int:
        return round(sigma * (len(self._signal) - 1))

    def _mix(self, clean: Tensor, noise: Tensor, sigma: float) -> Tensor:
        signal = float(self._signal[self._timestep(sigma)])
        return signal**0.5 * clean + (1 - signal) ** 0.5 * noise

    def _encode_text(self, concepts: Sequence[str]) -> list[Prompt]:
        tokenizer, encoder = self._clips[0]
        length, prompts = encoder.config.max_position_embeddings, []
        for text, spans in clip_prompts.split_into_prompts(tokenizer, concepts, length):
            encoded = [clip_prompts.encode(*clip, text) for clip in self._clips]
            states = (
                encoded[0].last
                if len(encoded) == 1
                else torch.cat([each.penultimate for each in encoded], dim=-1)
            )
            prompts.append((states, encoded[1].pooled if len(encoded) > 1 else None, spans))
        return prompts

    def _one_pass(
        self, image: Image.Image, latents: Tensor, prompt: Prompt, sigma: float, by_layer: bool
    ) -> LayerOutputs:
        unet, (width, height) = self.network, self.framing.size(image)
        latents, states = for_network(unet, latents, prompt[0])
        conditions = None
        if prompt[1] is not None:  # SDXL is also told the size, and that nothing was cropped
            sizes = torch.tensor([[height, width, 0, 0, height, width]])
            conditions = dict(
                zip(("text_embeds", "time_ids"), for_network(unet, prompt[1], sizes), strict=True)
            )
        maps: list[Tensor] = []
        outputs: LayerOutputs = {}

        def score(attention: Any, args: tuple, _: dict, __: Any) -> None:
            maps.append(_span_attention(attention, args[0], states.to(args[0]), prompt[2]))

        def finish(layer: int, _: tuple, __: dict, output: Any) -> None:
            planes, grid = output[0][0].float(), self.framing.grid(image)
            scores, features = torch.stack(maps).mean(0), planes.flatten(1).T
            own = planes.shape[1], planes.shape[2]
            outputs[layer] = resample(scores, own, grid), resample(features, own, grid)
            maps.clear()
            if layer == self._layers[-1]:
                hooks.stop()

        with hooks.listening(unet) as listener:
            for layer in self._layers:
                attentions = unet.up_blocks[layer].attentions
                for block in (block for each in attentions for block in each.transformer_blocks):
                    listener.after(block.attn2, functools.partial(score, block.attn2))
                listener.after(attentions[-1], functools.partial(finish, layer))
            unet(latents, self._timestep(sigma), states, added_cond_kwargs=conditions)
        mean = torch.stack([scores for scores, _ in outputs.values()]).mean(0)
        return {None: (mean, outputs[self._layers[-1]][1])} | (outputs if by_layer else {})

    def _read_step(
        self, image: Image.Image, latents: Tensor, text: Any, sigma: float, by_layer: bool
    ) -> LayerOutputs:
        return join_prompts(
            [self._one_pass(image, latents, prompt, sigma, by_layer) for prompt in text]
        )
