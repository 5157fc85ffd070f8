"""The kinds of model, and the way from a hub id, a folder or a torch module to a `Model`."""

import importlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from maviseg.backends.threads import within_quota
from maviseg.common import extras, sources
from maviseg.common.defaults import FEATURES_MODEL, OWN_FEATURES, WORDS_MODEL
from maviseg.models import clip, dino, hooks, sd3, unet
from maviseg.models.flux.model import Flux
from maviseg.models.layers import fuse_linears
from maviseg.models.loading import hub
from maviseg.models.loading.errors import ModelError
from maviseg.models.loading.loader import Loader
from maviseg.models.loading.placement import advice_on_memory, choose_placement, name_of
from maviseg.models.loading.quiet import quiet_loading
from maviseg.models.loading.repository import Repository
from maviseg.models.model import Model
from maviseg.models.siglip.model import Siglip
from maviseg.models.tower import Tower

KINDS: list[type[Model]] = [
    Siglip,
    clip.Clip,
    dino.Dino,
    Flux,
    sd3.Sd3,
    unet.Unet,
]
_LANDMARKS = "model_index.json", "config.json"
_WHAT_WORKS = (
    f"Use one of {', '.join(kind.title for kind in KINDS)}, as transformers or diffusers "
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


def _kind_of(name: str, config: Mapping[str, Any], options: dict[str, Any]) -> type[Model]:
    """From a pipeline's class name or a model's `model_type`. It must take these options."""
    description = str(config.get("_class_name") or config.get("model_type"))
    asked = {key for key in options if (key, options[key]) != ("features_model", OWN_FEATURES)}
    for kind in KINDS:
        if refusal := kind.refuses.get(description):
            raise ModelError(refusal)
        if re.fullmatch(kind.recognises, description):
            if unknown := sorted(asked - kind.options()):
                raise ValueError(
                    f"a {kind.kind} model takes no {unknown[0]}; its options are "
                    + ", ".join(sorted(kind.options()))
                )
            return kind
    raise _unreadable(name, config)


def _assemble(
    kind: type[Model],
    name: str,
    parts: list[Any],
    allow_pickle: bool,
    options: dict[str, Any],
    precision: str | None,
) -> Model:
    """A `features_model` becomes the last of the parts. With no `precision`, it chooses its own."""
    features_model = options.pop("features_model", kind.usual_features)
    if features_model != OWN_FEATURES:
        stored = isinstance(features_model, str | os.PathLike)
        device = hooks.execution_device(parts[0])
        dtype = precision if precision in (None, "bfloat16", "int16", "int8") else "float32"
        helper = load_model(
            features_model,
            device=device if stored else None,
            dtype=dtype if stored else None,
            allow_pickle=allow_pickle,
            **{key: options.get(key) for key in ("resolution", "keep_aspect", "window")},
        )
        if not isinstance(helper, dino.Dino):
            raise ValueError(f"features_model must be a DINO model, not {helper.kind}")
        parts.append(helper)
    loaded = kind(*parts, **options)
    name = Path(name).resolve().name if name and Path(name).exists() else name or kind.kind
    loaded.source |= {"name": name} | kind.defaults.describe()
    if features_model != OWN_FEATURES:
        loaded.source |= sources.borrowed_from(helper.source)
    return loaded


def _from_repository(
    repository: Repository, device: Any, dtype: Any, allow_pickle: bool, options: dict[str, Any]
) -> Model:
    landmark = next(filter(repository.has, _LANDMARKS), None)
    if landmark is None:
        raise repository.lacks(
            f"no {' or '.join(_LANDMARKS)}, so maviseg cannot read it. {_WHAT_WORKS}"
        )
    config = repository.read_json(landmark)
    kind = _kind_of(repository.name, config, options)
    place = choose_placement(device, dtype, options.pop("offload", False), kind.usual_dtype)
    if place.storage != place.dtype and not (kind.has_tower if place.bits else kind.takes_float8):
        takers = (each for each in KINDS if (each.has_tower if place.bits else each.takes_float8))
        raise ValueError(
            f"{name_of(place.storage) if place.bits else 'float8'} is for "
            f"{' and '.join(each.title for each in takers)}, not for a {kind.kind} model"
        )
    loader = Loader(repository, place, allow_pickle)
    libraries = [] if kind.has_tower else [importlib.import_module("transformers")]
    with advice_on_memory(), quiet_loading(repository.name, *libraries), within_quota():
        parts = kind.load_parts(loader, options)
    by_processor = kind.usual_dtype is Model.usual_dtype and dtype is None
    precision = None if by_processor else name_of(place.storage if place.bits else place.dtype)
    loaded = _assemble(kind, loader.name, parts, allow_pickle, options, precision)
    if isinstance(loaded.network, Tower):
        place = loaded.network.place
    elif kind.has_tower:
        fuse_linears(loaded.network, place)
    loaded.precision = name_of(dtype or place.storage)
    loaded.precision_is_the_processors = by_processor
    loaded.source |= {key: commit for key, commit in loader.commits.items() if commit}
    return loaded


def _from_loaded(model: Any, allow_pickle: bool, options: dict[str, Any]) -> Model:
    model_type = getattr(getattr(model, "config", None), "model_type", None)
    kind = _kind_of("this model", {"model_type": model_type or type(model).__name__}, options)
    parts = kind.parts_of(model, options)
    name, precision = getattr(model, "name_or_path", ""), name_of(getattr(parts[0], "dtype", ""))
    loaded = _assemble(kind, name, parts, allow_pickle, options, precision)
    loaded.precision = name_of(next(loaded.network.parameters()).dtype)
    return loaded


def load_model(
    model: Any,
    *,
    device: str | torch.device | None = None,
    dtype: torch.dtype | str | None = None,
    allow_pickle: bool = False,
    revision: str | None = None,
    **options: Any,
) -> Model:
    extras.require("capture", "transformers")
    options = {
        name: value for name, value in options.items() if value is not None and value is not False
    }
    if isinstance(model, str | os.PathLike):
        folder = Path(model).expanduser()
        name = os.fspath(folder if folder.exists() else model)
        repository = hub.open_repository(name, _LANDMARKS, revision)
        return _from_repository(repository, device, dtype, allow_pickle, options)
    if (
        device is not None
        or dtype is not None
        or revision
        or {"offload", "transformer"} & options.keys()
    ):
        raise ValueError(
            "a loaded model is used as it is: set its device, dtype, revision and offload yourself"
        )
    return _from_loaded(hooks.uncompiled(model), allow_pickle, options)
