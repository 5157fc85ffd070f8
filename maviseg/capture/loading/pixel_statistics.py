"""The mean and deviation that a model's pixels are normalised by, as transformers reads them."""

import contextlib
import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from maviseg.capture.loading import hub_cache
from maviseg.capture.loading.errors import ModelError
from maviseg.capture.loading.repository import Repository
from maviseg.common.sources import USUAL_PIXELS

# "image_mean" and "image_std", each for the three channels of pixels from 0 to 1.
Statistics = Mapping[str, Sequence[float]]

_NESTED, _OWN = "processor_config.json", "preprocessor_config.json"
_SETTINGS = "image_mean", "image_std", "do_normalize", "do_rescale", "rescale_factor"


def _stated(folder: Path) -> dict[str, Any]:
    import transformers

    stated = transformers.ImageProcessingMixin.get_image_processor_dict(folder)[0]
    settings = {key: stated[key] for key in _SETTINGS if stated.get(key) is not None}
    if settings.get("do_normalize", True) and not settings.keys() >= {"image_mean", "image_std"}:
        # The rest is its processor's defaults. That is slow to import, and may need torchvision.
        with contextlib.suppress(ImportError, KeyError, ValueError):
            from transformers.models.auto.image_processing_auto import AutoImageProcessor

            kind = type(AutoImageProcessor.from_pretrained(folder, trust_remote_code=False))
            found = {key: getattr(kind(), key, None) for key in _SETTINGS}
            settings = {key: each for key, each in found.items() if each is not None} | settings
    return settings


def _for_each_channel(name: str, value: Any) -> list[float]:
    numbers = list(value) if isinstance(value, list | tuple) else [value]
    usable = all(isinstance(each, int | float) and math.isfinite(each) for each in numbers)
    if not usable or len(numbers) not in (1, 3) or (name != "image_mean" and min(numbers) <= 0):
        raise ValueError(f"{name} is {value!r}")
    return numbers * (3 // len(numbers))


def _folded(settings: Mapping[str, Any]) -> Statistics:
    """With the processor's switches and its own rescaling taken into them."""
    factor = settings.get("rescale_factor", 1 / 255) if settings.get("do_rescale", True) else 1
    scale = round(255 * _for_each_channel("rescale_factor", factor)[0], 9)
    if not settings.get("do_normalize", True):
        settings = {"image_mean": 0, "image_std": 1}
    return {
        name: tuple(each / scale for each in _for_each_channel(name, settings[name]))
        for name in ("image_mean", "image_std")
    }


def read_statistics(repository: Repository, usual: Statistics) -> Statistics:
    """The model's own where it states them."""
    present = {name: repository.read_json(name) for name in (_NESTED, _OWN) if repository.has(name)}
    if _OWN not in present and "image_processor" not in present.get(_NESTED, ()):
        if repository.unknown(_OWN):
            warnings.warn(
                f"{repository.name}'s {_OWN} is not downloaded; "
                "assuming the usual pixel statistics",
                stacklevel=2,
            )
        return usual
    try:
        return _folded({**usual, **_stated(repository.folder)})
    except (AttributeError, OSError, ValueError) as error:
        raise ModelError(f"{repository.name} has unusable pixel statistics: {error}") from error


def statistics_beside(model: Any, usual: Statistics) -> Statistics:
    """For a model that the user has loaded: those in the folder that it came from, if any."""
    name, commit = getattr(model, "name_or_path", ""), getattr(model.config, "_commit_hash", None)
    if name and Path(name).is_dir():
        return read_statistics(Repository(name, Path(name)), usual)
    if name and commit:
        return read_statistics(Repository(name, hub_cache.snapshot(name, commit)), usual)
    return usual


def describe(statistics: Statistics, usual: Statistics) -> Any:
    """For a source."""
    numbers, usual_numbers = (
        [[round(n, 6) for n in each[name]] for name in usual] for each in (statistics, usual)
    )
    return USUAL_PIXELS if numbers == usual_numbers else numbers
