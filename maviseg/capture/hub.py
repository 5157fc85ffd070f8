"""Finding out what a model is, and saying what to do when it can't be had."""

import contextlib
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from maviseg.capture.dino import MODEL_TYPES as DINO_TYPES


class ModelError(OSError):
    pass


def kind_of(description: str | None) -> str:
    """From a pipeline's class name or a model's `model_type`."""
    if description in ("FluxPipeline", "FluxImg2ImgPipeline", "FluxInpaintPipeline"):
        return "flux"
    if description and description.startswith("StableDiffusion3"):
        return "sd3"
    if description == "clip":
        return "clip"
    if description in DINO_TYPES:
        return "dino"
    raise ModelError(
        f"maviseg cannot read a model of kind {description!r}. Use a FLUX.1 or Stable Diffusion 3 "
        "pipeline, or a CLIP, DINO or DINOv2 model"
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


@contextlib.contextmanager
def advice_on_loading(model: str) -> Iterator[None]:
    from huggingface_hub import errors
    from safetensors import SafetensorError

    offline = (
        errors.LocalEntryNotFoundError,
        errors.OfflineModeIsEnabled,
        ConnectionError,
        TimeoutError,
    )
    advice = [
        (
            errors.GatedRepoError,
            f"{model} is gated: accept its terms on its Hugging Face page, then run "
            "`hf auth login`",
        ),
        (
            errors.RepositoryNotFoundError,
            f"{model} is neither a folder nor a hub model that you can see: "
            "check the name, or run `hf auth login`",
        ),
        (
            offline,
            f"{model} is not a folder, is not downloaded, and the hub cannot be reached: "
            "check the network, or give a local folder",
        ),
    ]
    try:
        yield
    except ModelError:
        raise
    except Exception as error:
        for kinds, message in advice:
            if any(isinstance(cause, kinds) for cause in _causes(error)):  # type: ignore[arg-type]
                raise ModelError(message) from error
        if isinstance(error, OSError | SafetensorError | json.JSONDecodeError):
            raise ModelError(
                f"cannot load {model}: {str(error).splitlines()[0]} (it must be complete, with its "
                "weights as safetensors)"
            ) from error
        raise


def read_json(model: str, *names: str) -> dict[str, Any] | None:
    """The first of these files that the folder or hub repository has."""
    if Path(model).is_dir():
        paths = [Path(model, name) for name in names if Path(model, name).is_file()]
        return json.loads(paths[0].read_text("utf-8-sig")) if paths else None
    if Path(model).exists() or not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)?", model):
        raise ModelError(
            f"{model} is neither a model's folder nor a hub id such as facebook/dinov2-small"
        )
    import huggingface_hub
    from huggingface_hub import errors

    unreachable = None
    for name in names:
        try:
            return json.loads(Path(huggingface_hub.hf_hub_download(model, name)).read_text("utf-8"))
        except errors.LocalEntryNotFoundError as error:
            unreachable = error  # another of the names may be in the cache
        except errors.EntryNotFoundError:
            pass
    if unreachable:
        raise unreachable
    return None


def stored_kind(model: str) -> str:
    with advice_on_loading(model):
        config = read_json(model, "model_index.json", "config.json")
    if config is None:
        raise ModelError(
            f"{model} has no model_index.json or config.json: "
            "give a diffusers or transformers model"
        )
    return kind_of(config.get("_class_name") or config.get("model_type"))


def pixel_statistics(model: str, defaults: dict[str, Any]) -> dict[str, Any]:
    """The model's own mean and deviation where it states them; most use their family's."""
    from huggingface_hub.errors import LocalEntryNotFoundError

    try:
        stated = read_json(model, "preprocessor_config.json") or {}
    except LocalEntryNotFoundError:
        warnings.warn(
            f"{model}'s preprocessor_config.json is not downloaded; "
            "assuming the usual pixel statistics",
            stacklevel=2,
        )
        stated = {}
    return {key: stated.get(key, value) for key, value in defaults.items()}
