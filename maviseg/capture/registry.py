"""From a hub id, a folder or a loaded model to a capturer, loading only what the capture needs."""

import inspect
import os
import re
from pathlib import Path
from typing import Any

import torch

from maviseg.capture import clip, dino, flux, hooks, sd3, siglip, unet
from maviseg.capture.capturer import Capturer
from maviseg.capture.defaults import WORDS_MODEL
from maviseg.capture.denoising.denoiser import require_sigmas
from maviseg.capture.loading import hub
from maviseg.capture.loading.errors import ModelError
from maviseg.capture.loading.loader import Loader
from maviseg.capture.loading.placement import advice_on_memory, choose_placement
from maviseg.capture.loading.quiet import quiet_loading
from maviseg.capture.loading.repository import Repository
from maviseg.common import extras

_LANDMARKS = "model_index.json", "config.json"
_CAPTURERS: dict[str, Any] = {
    "flux": flux.FluxCapturer,
    "sd3": sd3.Sd3Capturer,
    "clip": clip.ClipCapturer,
    "siglip": siglip.SiglipCapturer,
    "dino": dino.DinoCapturer,
    "unet": unet.UnetCapturer,
}
_DESCRIPTIONS = {
    "flux": r"Flux(Kontext)?(Img2Img|Inpaint)?Pipeline",
    "sd3": r"StableDiffusion3.*",
    "unet": r"StableDiffusion(XL)?(Img2Img)?Pipeline",
    "clip": "clip",
    "siglip": "siglip",
    "dino": "|".join(dino.MODEL_TYPES),
}
_LOADING_OPTIONS = {
    "flux": {"offload", "transformer"},
    "sd3": {"offload"},
    "clip": {"features_model"},
    "siglip": {"features_model", "tokenizer"},
}


def _kind_of(description: str | None) -> str:
    """From a pipeline's class name or a model's `model_type`."""
    for kind, pattern in _DESCRIPTIONS.items():
        if re.fullmatch(pattern, description or ""):
            return kind
    if description == "siglip2":  # SigLIP 2's fixed-size checkpoints are of the kind "siglip"
        raise ModelError(
            "maviseg cannot read SigLIP 2's NaFlex checkpoints. Use one of a fixed size, such as "
            f"{WORDS_MODEL}"
        )
    raise ModelError(
        f"maviseg cannot read a model of kind {description!r}. Use a FLUX.1, Stable Diffusion 1.5, "
        "SDXL or Stable Diffusion 3 pipeline, or a SigLIP, CLIP or DINO model"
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

    if kind == "siglip":
        with quiet_loading(model, transformers):
            return loader.siglip(siglip.PIXEL_STATISTICS, options.pop("tokenizer", None))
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


def _assemble(
    kind: str, name: str, arguments: list[Any], allow_pickle: bool, options: dict[str, Any]
) -> Capturer:
    if (features_model := options.pop("features_model", None)) is not None:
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
    capturer.source["name"] = (
        Path(name).resolve().name if name and Path(name).exists() else name or kind
    )
    return capturer


def _from_repository(
    repository: Repository, device: Any, dtype: Any, allow_pickle: bool, options: dict[str, Any]
) -> Capturer:
    landmark = next(filter(repository.has, _LANDMARKS), None)
    if landmark is None:
        raise repository.lacks(
            f"no {' or '.join(_LANDMARKS)}: give a diffusers or transformers model"
        )
    config = repository.read_json(landmark)
    kind = _kind_of(config.get("_class_name") or config.get("model_type"))
    _check_options(kind, set(options))
    place = choose_placement(kind, device, dtype, options.pop("offload", False))
    file = options.pop("transformer", None)
    with advice_on_memory():
        loader = Loader(repository, place, allow_pickle)
        arguments = _load(kind, loader, repository.name, file, options)
    name = Path(file).name if file else repository.name
    capturer = _assemble(kind, name, arguments, allow_pickle, options)
    if repository.commit:
        capturer.source["revision"] = repository.commit
    return capturer


def _from_loaded(model: Any, allow_pickle: bool, options: dict[str, Any]) -> Capturer:
    model_type = getattr(getattr(model, "config", None), "model_type", None)
    kind = _kind_of(model_type or type(model).__name__)
    _check_options(kind, set(options))
    arguments = [model, clip.OPENAI_STATISTICS] if kind == "clip" else [model]
    if kind == "siglip":
        if "tokenizer" not in options:
            raise ValueError("a loaded SigLIP model needs its tokenizer: pass tokenizer=")
        text = siglip.TextTower(loaded=(model.text_model, options.pop("tokenizer")))
        arguments = [model.vision_model, text, siglip.PIXEL_STATISTICS]
    return _assemble(kind, getattr(model, "name_or_path", ""), arguments, allow_pickle, options)


def make_capturer(
    model: Any,
    *,
    device: str | torch.device | None = None,
    dtype: torch.dtype | str | None = None,
    allow_pickle: bool = False,
    revision: str | None = None,
    **options: Any,
) -> Capturer:
    extras.require("capture", "transformers")
    options = {
        name: value for name, value in options.items() if value is not None and value is not False
    }
    if isinstance(model, str | os.PathLike):
        folder = Path(model).expanduser()
        capturer = hub.load_from(
            os.fspath(folder if folder.exists() else model),
            _LANDMARKS,
            lambda files: _from_repository(files, device, dtype, allow_pickle, dict(options)),
            revision,
        )
    elif (
        device is not None
        or dtype is not None
        or revision
        or {"offload", "transformer"} & options.keys()
    ):
        raise ValueError(
            "a loaded model is used as it is: set its device, dtype, revision and offload yourself"
        )
    else:
        capturer = _from_loaded(hooks.uncompiled(model), allow_pickle, options)
    precision = dtype or next(capturer.network.parameters()).dtype
    capturer.precision = str(precision).removeprefix("torch.")
    return capturer
