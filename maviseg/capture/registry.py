"""The kinds of model, and the way from a hub id, a folder or a loaded model to a capturer."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from maviseg.capture import clip, dino, hooks, sd3, unet
from maviseg.capture.capturer import Capturer
from maviseg.capture.default_models import FEATURES_MODEL, OWN_FEATURES, WORDS_MODEL
from maviseg.capture.flux.capturer import FluxCapturer
from maviseg.capture.loading import hub
from maviseg.capture.loading.errors import ModelError
from maviseg.capture.loading.fusing import fuse_linears
from maviseg.capture.loading.loader import Loader
from maviseg.capture.loading.placement import advice_on_memory, choose_placement
from maviseg.capture.loading.quiet import quiet_loading
from maviseg.capture.loading.repository import Repository
from maviseg.capture.siglip.capturer import SiglipCapturer
from maviseg.common import extras, sources

CAPTURERS: list[type[Capturer]] = [
    SiglipCapturer,
    clip.ClipCapturer,
    dino.DinoCapturer,
    FluxCapturer,
    sd3.Sd3Capturer,
    unet.UnetCapturer,
]
_LANDMARKS = "model_index.json", "config.json"
_WHAT_WORKS = (
    f"Use one of {', '.join(reader.title for reader in CAPTURERS)}, as transformers or diffusers "
    f"saves them. For words, try {WORDS_MODEL}; for clicks, examples or features, {FEATURES_MODEL}"
)


def _unreadable(name: str, config: Mapping[str, Any]) -> ModelError:
    """It says what the model is in the words of whichever library saved it."""
    stated = (
        config.get(key) for key in ("_class_name", "model_type", "architectures", "architecture")
    )
    kinds = [str(each[0] if isinstance(each, list) else each) for each in stated if each]
    what = (
        f"is of the kind {' / '.join(kinds)}" if kinds else "has a configuration that names no kind"
    )
    if "architecture" in config:
        what += ", in timm's format"
    return ModelError(f"{name} {what}, which maviseg cannot read. {_WHAT_WORKS}")


def _reader_of(name: str, config: Mapping[str, Any], options: dict[str, Any]) -> type[Capturer]:
    """From a pipeline's class name or a model's `model_type`. It must take these options."""
    description = str(config.get("_class_name") or config.get("model_type"))
    asked = {key for key in options if (key, options[key]) != ("features_model", OWN_FEATURES)}
    for reader in CAPTURERS:
        if refusal := reader.refuses.get(description):
            raise ModelError(refusal)
        if re.fullmatch(reader.recognises, description):
            if unknown := sorted(asked - reader.options()):
                raise ValueError(
                    f"a {reader.kind} model takes no {unknown[0]}; its options are "
                    + ", ".join(sorted(reader.options()))
                )
            return reader
    raise _unreadable(name, config)


def _assemble(
    reader: type[Capturer], name: str, parts: list[Any], allow_pickle: bool, options: dict[str, Any]
) -> Capturer:
    """A `features_model` becomes the last of the parts."""
    features_model = options.pop("features_model", reader.usual_features)
    if features_model != OWN_FEATURES:
        stored = isinstance(features_model, str | os.PathLike)
        device, dtype = hooks.execution_device(parts[0]), next(parts[0].parameters()).dtype
        # Only on a CPU is its time worth its precision.
        dtype = dtype if (device.type, dtype) == ("cpu", torch.bfloat16) else torch.float32
        helper = make_capturer(
            features_model,
            device=device if stored else None,
            dtype=dtype if stored else None,
            allow_pickle=allow_pickle,
            **{key: options.get(key) for key in ("resolution", "keep_aspect", "window")},
        )
        if not isinstance(helper, dino.DinoCapturer):
            raise ValueError(f"features_model must be a DINO model, not {helper.kind}")
        parts.append(helper)
    capturer = reader(*parts, **options)
    name = Path(name).resolve().name if name and Path(name).exists() else name or reader.kind
    capturer.source |= {"name": name} | reader.defaults.describe()
    if features_model != OWN_FEATURES:
        capturer.source |= sources.borrowed_from(helper.source)
    return capturer


def _from_repository(
    repository: Repository, device: Any, dtype: Any, allow_pickle: bool, options: dict[str, Any]
) -> Capturer:
    import transformers

    landmark = next(filter(repository.has, _LANDMARKS), None)
    if landmark is None:
        raise repository.lacks(
            f"no {' or '.join(_LANDMARKS)}, so maviseg cannot read it. {_WHAT_WORKS}"
        )
    config = repository.read_json(landmark)
    reader = _reader_of(repository.name, config, options)
    place = choose_placement(device, dtype, options.pop("offload", False), reader.usual_dtype)
    if place.storage != place.dtype and not reader.takes_float8:
        takers = " and ".join(each.title for each in CAPTURERS if each.takes_float8)
        raise ValueError(
            f"float8 is for the transformers of {takers}, not for a {reader.kind} model"
        )
    loader = Loader(repository, place, allow_pickle)
    with advice_on_memory(), quiet_loading(repository.name, transformers):
        parts = reader.load_parts(loader, options)
    capturer = _assemble(reader, loader.name, parts, allow_pickle, options)
    if reader.is_fused:
        fuse_linears(capturer.network)
    by_processor = reader.usual_dtype is Capturer.usual_dtype
    capturer.precision_is_the_processors = by_processor and dtype is None
    capturer.source |= {key: commit for key, commit in loader.commits.items() if commit}
    return capturer


def _from_loaded(model: Any, allow_pickle: bool, options: dict[str, Any]) -> Capturer:
    model_type = getattr(getattr(model, "config", None), "model_type", None)
    reader = _reader_of("this model", {"model_type": model_type or type(model).__name__}, options)
    parts = reader.parts_of(model, options)
    return _assemble(reader, getattr(model, "name_or_path", ""), parts, allow_pickle, options)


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
