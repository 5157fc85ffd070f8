"""What is used where the user has chosen nothing."""

from collections.abc import Mapping
from typing import Any

from maviseg.common.sources import is_siglip

WORDS_MODEL = "google/siglip2-base-patch16-224"
FEATURES_MODEL = "facebook/dinov2-small"
_FOR_WORDS_ONLY = ("rivals", "templates", "tokenizer")


def with_default_model(options: Mapping[str, Any], clicks: bool = False) -> dict[str, Any]:
    """`make_capturer`'s arguments, with a `model` if they have none. Only words need SigLIP."""
    if options.get("model") is not None:
        return dict(options)
    features = options.get("features_model")
    features = FEATURES_MODEL if features is None else features
    if clicks or options.get("anchors") is not None:
        rest = {name: value for name, value in options.items() if name not in _FOR_WORDS_ONLY}
        return rest | {"model": features, "features_model": None}
    return {**options, "model": WORDS_MODEL, "features_model": features}


def switched_on(choice: bool | None, source: Mapping[str, Any]) -> bool:
    """Whether to follow edges, or to add a background. None leaves it to the kind of model."""
    return is_siglip(source) if choice is None else choice
