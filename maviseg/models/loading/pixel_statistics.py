"""The mean and deviation that a model's pixels are normalised by, as transformers reads them."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from maviseg.common.sources import USUAL_PIXELS
from maviseg.models.loading import hub
from maviseg.models.loading.errors import ModelError
from maviseg.models.loading.repository import Repository

# "image_mean" and "image_std", each for the three channels of pixels from 0 to 1.
Statistics = Mapping[str, Sequence[float]]

_NESTED, _OWN = "processor_config.json", "preprocessor_config.json"
_SETTINGS = "image_mean", "image_std", "do_normalize", "do_rescale", "rescale_factor"


def _settings_among(read: Callable[[str], Any]) -> dict[str, Any]:
    return {key: value for key in _SETTINGS if (value := read(key)) is not None}


def _processors_defaults(repository: Repository) -> dict[str, Any]:
    """Its processor is slow to import, and may need torchvision."""
    try:
        from transformers.models.auto.image_processing_auto import AutoImageProcessor

        own = AutoImageProcessor.from_pretrained(repository.folder, trust_remote_code=False)
        plain = type(own)()
        return _settings_among(lambda key: getattr(plain, key, None))
    except (ImportError, KeyError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0]
        warnings.warn(
            f"{repository.name} leaves image_mean or image_std to its processor, which can't be "
            f"loaded ({cause}); assuming the usual ones",
            stacklevel=2,
        )
        return {}


def _settings(repository: Repository, stated: Mapping[str, Any]) -> dict[str, Any]:
    settings = _settings_among(stated.get)
    if settings.get("do_normalize", True) and not settings.keys() >= {"image_mean", "image_std"}:
        return _processors_defaults(repository) | settings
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
    if (stated := present.get(_NESTED, {}).get("image_processor", present.get(_OWN))) is None:
        if repository.unknown(_OWN):
            warnings.warn(
                f"{repository.name}'s {_OWN} is not downloaded; "
                "assuming the usual pixel statistics",
                stacklevel=2,
            )
        return usual
    try:
        return _folded({**usual, **_settings(repository, stated)})
    except (AttributeError, OSError, ValueError) as error:
        raise ModelError(f"{repository.name} has unusable pixel statistics: {error}") from error


def statistics_beside(model: Any, usual: Statistics) -> Statistics:
    """For a model that the user has loaded: those in the folder that it came from, if any."""
    found = [read_statistics(origin, usual) for origin in hub.origins_of(model)] or [usual]
    if any(describe(each, found[0]) != USUAL_PIXELS for each in found):
        raise ModelError(
            f"the cached commits of {model.name_or_path} differ in their pixel statistics, and the "
            "model doesn't say which it is. Pass its name and revision in place of the model"
        )
    return found[0]


def describe(statistics: Statistics, usual: Statistics) -> Any:
    """For a source."""
    numbers, usual_numbers = (
        [[round(n, 6) for n in each[name]] for name in usual] for each in (statistics, usual)
    )
    return USUAL_PIXELS if numbers == usual_numbers else numbers
