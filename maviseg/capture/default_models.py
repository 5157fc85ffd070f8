"""The models that are used where the user has named none."""

from collections.abc import Mapping
from typing import Any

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
