"""From a hub id, a folder or a loaded model to a capturer, loading only what the capture needs."""

import contextlib
import inspect
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from maviseg import extras
from maviseg.capture import clip, dino, flux, hooks, hub, sd3, unet
from maviseg.capture.capturer import Capturer
from maviseg.capture.denoiser import require_sigmas
from maviseg.capture.stored_models import Loader, Placement, quiet_loading

_CAPTURERS: dict[str, Any] = {
    "flux": flux.FluxCapturer,
    "sd3": sd3.Sd3Capturer,
    "clip": clip.ClipCapturer,
    "dino": dino.DinoCapturer,
    "unet": unet.UnetCapturer,
}
_DESCRIPTIONS = {
    "flux": r"Flux(Kontext)?(Img2Img|Inpaint)?Pipeline",
    "sd3": r"StableDiffusion3.*",
    "unet": r"StableDiffusion(XL)?(Img2Img)?Pipeline",
    "clip": "clip",
    "dino": "|".join(dino.MODEL_TYPES),
}
_LOADING_OPTIONS = {
    "flux": {"offload", "transformer"},
    "sd3": {"offload"},
    "clip": {"features_model"},
}
_DTYPES = {
    "float32": torch.float32,
    "bfloat16": torch.bfloat16,
    "float16": torch.float16,
    "float8": torch.float8_e4m3fn,
}


@contextlib.contextmanager
def advice_on_memory() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        text = str(error).lower()
        exhausted = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not (exhausted or "out of memory" in text or "allocate memory" in text):
            raise
        raise MemoryError(
            "out of memory: lower the resolution, give a FLUX or SD3 model --dtype float8 or "
            "--offload, or use a CLIP or DINO model"
        ) from error


def _choose_device(device: str | torch.device | None) -> torch.device:
    if device is None:
        if torch.cuda.is_available():
            return torch.device("cuda", torch.cuda.current_device())
        return torch.device("mps" if torch.backends.mps.is_available() else "cpu")
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, RuntimeError) as error:
        raise ValueError(
            f"device {device!r} is not usable: {str(error).splitlines()[0]}"
        ) from error


def _half_precision(kind: str, device: torch.device) -> torch.dtype:
    if kind != "flux":
        return torch.float16
    if device.type == "cuda" and not torch.version.hip:
        return torch.bfloat16 if torch.cuda.get_device_capability(device)[0] >= 8 else torch.float16
    return torch.bfloat16


def _placement(kind: str, device: Any, dtype: torch.dtype | str | None, offload: bool) -> Placement:
    device = _choose_device(device)
    # FLUX in float32 would take 17 GB.
    small = kind in ("clip", "dino") or (device.type == "cpu" and kind != "flux")
    usual = torch.float32 if small else _half_precision(kind, device)
    chosen = _DTYPES.get(dtype, dtype) if isinstance(dtype, str) else dtype or usual
    if chosen not in (*_DTYPES.values(), torch.float64, torch.float8_e5m2):
        raise ValueError(f"dtype must be one of {', '.join(_DTYPES)}, not {dtype!r}")
    assert isinstance(chosen, torch.dtype)
    if chosen.itemsize == 1 and kind not in ("flux", "sd3"):
        raise ValueError(f"float8 is for the transformers of FLUX and SD3, not for a {kind} model")
    return Placement(device, usual if chosen.itemsize == 1 else chosen, chosen, offload)


def _kind_of(description: str | None) -> str:
    """From a pipeline's class name or a model's `model_type`."""
    for kind, pattern in _DESCRIPTIONS.items():
        if re.fullmatch(pattern, description or ""):
            return kind
    raise hub.ModelError(
        f"maviseg cannot read a model of kind {description!r}. Use a FLUX.1, Stable Diffusion 1.5, "
        "SDXL or Stable Diffusion 3 pipeline, or a CLIP or DINO model"
    )


def _check_options(kind: str, given: set[str]) -> None:
    parameters = inspect.signature(_CAPTURERS[kind]).parameters.values()
    known = {each.name for each in parameters if each.kind == each.KEYWORD_ONLY}
    known |= _LOADING_OPTIONS.get(kind, set())
    if unknown := sorted(given - known):
        raise ValueError(
            f"a {kind} model takes no {unknown[0]}; its options are {', '.join(sorted(known))}"
        )


def _load(kind: str, loader: Loader, model: str, file: Any, options: dict[str, Any]) -> list[Any]:
    """The capturer's positional arguments. Adds to `options` what loading has decided."""
    import transformers

    if kind in ("clip", "dino"):
        statistics = clip.OPENAI_STATISTICS if kind == "clip" else dino.IMAGENET_STATISTICS
        with quiet_loading(model, transformers):
            *arguments, tokenizer = loader.vision_model(
                statistics, kind == "clip" and "tokenizer" not in options
            )
        if tokenizer is not None:
            options["tokenizer"] = tokenizer
        return arguments
    extras.require("capture", "diffusers", "accelerate")
    import diffusers

    with quiet_loading(model, diffusers, transformers):
        if kind == "unet":
            return [loader.unet()]
        if kind == "sd3":
            pipeline, options["layers"] = loader.sd3(options.get("layers"))
        else:
            sigmas = require_sigmas(options.get("sigmas", flux.SIGMAS))
            pipeline, options["layers"] = loader.flux(
                options.get("layers"), sigmas, file and os.fspath(file)
            )
    return [pipeline]


def make_capturer(
    model: Any,
    *,
    device: str | torch.device | None = None,
    dtype: torch.dtype | str | None = None,
    allow_pickle: bool = False,
    **options: Any,
) -> Capturer:
    extras.require("capture", "transformers")
    options = {
        name: value for name, value in options.items() if value is not None and value is not False
    }
    repository = None
    if isinstance(model, str | os.PathLike):
        folder = Path(model).expanduser()
        name = os.fspath(folder if folder.exists() else model)
        repository = hub.Repository(name, "model_index.json", "config.json")
        config = repository.read_json(repository.landmark)
        kind = _kind_of(config.get("_class_name") or config.get("model_type"))
    else:
        model = hooks.uncompiled(model)
        model_type = getattr(getattr(model, "config", None), "model_type", None)
        kind, name = (
            _kind_of(model_type or type(model).__name__),
            getattr(model, "name_or_path", ""),
        )
    _check_options(kind, set(options))
    offload, features_model = options.pop("offload", False), options.pop("features_model", None)
    file = options.pop("transformer", None)

    if repository is not None:
        loader = Loader(repository, _placement(kind, device, dtype, offload), allow_pickle)
        with advice_on_memory():
            arguments = _load(kind, loader, name, file, options)
    elif device is not None or dtype is not None or offload or file:
        raise ValueError(
            "a loaded model is used as it is: set its device, dtype and offload yourself"
        )
    else:
        arguments = [model, clip.OPENAI_STATISTICS] if kind == "clip" else [model]
    if features_model is not None:
        stored = isinstance(features_model, str | os.PathLike)
        helper = make_capturer(
            features_model,
            device=hooks.execution_device(arguments[0]) if stored else None,
            allow_pickle=allow_pickle,
            **{key: options.get(key) for key in ("resolution", "keep_aspect", "window")},
        )
        if not isinstance(helper, dino.DinoCapturer):
            raise ValueError(f"features_model must be a DINO model, not {helper.source['kind']}")
        arguments.append(helper)

    capturer = _CAPTURERS[kind](*arguments, **options)
    if file:
        name = Path(file).name
    capturer.source["name"] = (
        Path(name).resolve().name if name and Path(name).exists() else name or kind
    )
    capturer.precision = str(dtype or next(capturer.network.parameters()).dtype).removeprefix(
        "torch."
    )
    return capturer
