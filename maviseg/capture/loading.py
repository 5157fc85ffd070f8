"""From a hub id, a folder or a loaded model to a capturer, loading only what the capture needs."""

import contextlib
import inspect
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from maviseg import extras
from maviseg.capture import clip, dino, flux, hooks, hub, sd3
from maviseg.capture.capturer import Capturer
from maviseg.capture.denoiser import choose_layers

_CAPTURERS: dict[str, Any] = {
    "flux": flux.FluxCapturer,
    "sd3": sd3.Sd3Capturer,
    "clip": clip.ClipCapturer,
    "dino": dino.DinoCapturer,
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
            "out of memory: lower the resolution, offload a FLUX or SD3 model (--offload), or use "
            "a CLIP or DINO model"
        ) from error


@contextlib.contextmanager
def _quiet(*libraries: Any) -> Iterator[None]:
    """Leaving weights out is the point here, so the libraries' notes about it are noise."""
    with contextlib.ExitStack() as stack:
        for logging in (library.utils.logging for library in libraries):
            stack.callback(logging.set_verbosity, logging.get_verbosity())
            logging.set_verbosity_error()
            if logging.is_progress_bar_enabled():
                stack.callback(logging.enable_progress_bar)
                logging.disable_progress_bar()
        yield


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


def needed_flux_blocks(layers: Sequence[int]) -> dict[str, int]:
    """Changes to the transformer's configuration. The other blocks' weights are never read."""
    return {"num_layers": max(layers) + 1, "num_single_layers": 0}


def _load_pipeline(
    kind: str,
    model: str,
    device: torch.device,
    dtype: torch.dtype | None,
    offload: bool,
    layers: Any,
) -> tuple[Any, list[int]]:
    """The pipeline, cut off after the last of the layers to read, and those layers."""
    extras.require("capture", "diffusers", "accelerate")
    import diffusers
    import transformers

    # On the CPU, FLUX and T5 in float32 would take 45 GB.
    half = torch.bfloat16 if kind == "flux" else torch.float16
    options = {
        "dtype": dtype or (torch.float32 if device.type == "cpu" and kind == "sd3" else half),
        "use_safetensors": True,
    }
    with _quiet(diffusers, transformers):
        if kind == "flux":
            loader = diffusers.FluxTransformer2DModel
            blocks = loader.load_config(model, subfolder="transformer")["num_layers"]
            layers = choose_layers(kind, layers, blocks)
            transformer = loader.from_pretrained(
                model,
                subfolder="transformer",
                **needed_flux_blocks(layers),
                **options,
            )
            pipeline = diffusers.FluxPipeline.from_pretrained(
                model, transformer=transformer, text_encoder=None, tokenizer=None, **options
            )
        else:
            pipeline = diffusers.StableDiffusion3Pipeline.from_pretrained(
                model, text_encoder_3=None, tokenizer_3=None, **options
            )
            # Sliced after loading: a lower num_layers would change the last block's shapes.
            transformer = pipeline.transformer
            blocks = transformer.transformer_blocks
            layers = choose_layers(kind, layers, len(blocks))
            transformer.transformer_blocks = blocks[: layers[-1] + 1]
            pipeline.text_encoder.to(device)
            pipeline.text_encoder_2.to(device)
    pipeline.vae.decoder = None
    pipeline.vae.to(device)
    if offload:
        transformer.enable_group_offload(device, offload_type="block_level", num_blocks_per_group=1)
    else:
        transformer.to(device)
    return pipeline, layers


def _load_vision_model(
    kind: str, model: str, device: torch.device, dtype: torch.dtype | None
) -> tuple[Any, dict]:
    import transformers

    with _quiet(transformers):
        loaded, report = transformers.AutoModel.from_pretrained(
            model, dtype=dtype or torch.float32, use_safetensors=True, output_loading_info=True
        )
    if missing := sorted(key for key in report["missing_keys"] if not key.startswith("pooler.")):
        raise hub.ModelError(
            f"{model} is incomplete: it lacks {missing[0]} and {len(missing) - 1} more"
        )
    defaults = clip.OPENAI_STATISTICS if kind == "clip" else dino.IMAGENET_STATISTICS
    return loaded.to(device), hub.pixel_statistics(model, defaults)


def _check_options(kind: str, given: set[str]) -> None:
    parameters = inspect.signature(_CAPTURERS[kind]).parameters.values()
    known = {each.name for each in parameters if each.kind == each.KEYWORD_ONLY}
    known |= {"clip": {"features_model"}, "dino": set()}.get(kind, {"offload"})
    if unknown := sorted(given - known):
        raise ValueError(
            f"a {kind} model takes no {unknown[0]}; its options are {', '.join(sorted(known))}"
        )


def make_capturer(
    model: Any,
    *,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    **options: Any,
) -> Capturer:
    extras.require("capture", "transformers")
    options = {
        name: value for name, value in options.items() if value is not None and value is not False
    }
    stored = isinstance(model, str | os.PathLike)
    if stored:
        model = name = (
            os.fspath(Path(model).expanduser())
            if Path(model).expanduser().exists()
            else os.fspath(model)
        )
        kind = hub.stored_kind(model)
    else:
        model = hooks.uncompiled(model)
        model_type = getattr(getattr(model, "config", None), "model_type", None)
        kind, name = (
            hub.kind_of(model_type or type(model).__name__),
            getattr(model, "name_or_path", ""),
        )
    _check_options(kind, set(options))
    offload, features_model = options.pop("offload", False), options.pop("features_model", None)

    arguments: list[Any]
    if not stored:
        if device is not None or dtype is not None or offload:
            raise ValueError(
                "a loaded model is used as it is: set its device, dtype and offload yourself"
            )
        arguments = [model, clip.OPENAI_STATISTICS] if kind == "clip" else [model]
    else:
        place = _choose_device(device)
        with hub.advice_on_loading(model), advice_on_memory():
            if kind in ("flux", "sd3"):
                pipeline, options["layers"] = _load_pipeline(
                    kind, model, place, dtype, offload, options.get("layers")
                )
                arguments = [pipeline, place] if kind == "flux" else [pipeline]
            else:
                arguments = list(_load_vision_model(kind, model, place, dtype))
            if kind == "clip" and "tokenizer" not in options:
                from transformers import AutoTokenizer

                options["tokenizer"] = AutoTokenizer.from_pretrained(model)
    if features_model is not None:
        beside = (
            hooks.execution_device(arguments[0])
            if isinstance(features_model, str | os.PathLike)
            else None
        )
        helper = make_capturer(features_model, device=beside, resolution=options.get("resolution"))
        if not isinstance(helper, dino.DinoCapturer):
            raise ValueError(f"features_model must be a DINO model, not {helper.source['kind']}")
        arguments.append(helper)

    capturer = _CAPTURERS[kind](*arguments, **options)
    capturer.source["name"] = (
        Path(name).resolve().name if name and Path(name).exists() else name or kind
    )
    return capturer
