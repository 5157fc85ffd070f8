"""Encoding pixels as a diffusion model's latents."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from maviseg.models import hooks
from maviseg.models.fingerprints import weights_fingerprint
from maviseg.models.loading.loader import Loader
from maviseg.models.model import require_finite_output


class _InFloat32(TorchFunctionMode):
    """Widens each layer's weights as it runs, which leaves the model and any offloading alone."""

    def __torch_function__(
        self, function: Callable, _: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        def widened(value: Any) -> Any:
            return value.float() if isinstance(value, Tensor) else value

        kwargs = kwargs or {}
        if function in (functional.conv2d, functional.linear, functional.group_norm):
            return function(*map(widened, args), **{k: widened(v) for k, v in kwargs.items()})
        return function(*args, **kwargs)


def load_encoder(loader: Loader) -> Any:
    import diffusers

    return loader.model(diffusers.AutoencoderKL, "vae", unused="decoder.")


def encode(vae: Any, pixels: Tensor) -> Tensor:
    """Float32 latents, scaled for the denoiser, of 1×3×H×W pixels in [0, 1]."""
    device, dtype = hooks.execution_device(vae), vae.dtype
    with hooks.offloaded_afterwards(vae), contextlib.ExitStack() as stack:
        if vae.config.get("force_upcast"):
            if device.type in ("cpu", "cuda"):
                stack.enter_context(torch.autocast(device.type, enabled=False))
            if dtype == torch.float16:
                stack.enter_context(_InFloat32())
                dtype = torch.float32
        encoded = vae.encode((2 * pixels - 1).to(device, dtype)).latent_dist.mean.float()
    require_finite_output("the VAE", dtype, encoded)
    return (encoded - (vae.config.shift_factor or 0)) * vae.config.scaling_factor


def encoder_fingerprint(vae: Any) -> str:
    return weights_fingerprint(vae, lambda name: name.startswith(("encoder.", "quant_conv.")))
