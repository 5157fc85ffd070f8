"""The models and settings that are used where the user has named none."""

from collections.abc import Mapping
from typing import Any

from maviseg.core.prototypes import PrototypeBank

WORDS_MODEL = "google/siglip2-base-patch16-224"
FEATURES_MODEL = "facebook/dinov2-small"
_FOR_WORDS_ONLY = ("rivals", "templates", "tokenizer")
_FRAMING = ("resolution", "keep_aspect", "window")


def with_default_model(
    options: Mapping[str, Any], text: bool = True, bank: PrototypeBank | None = None
) -> dict[str, Any]:
    """`make_capturer`'s arguments, with a `model` if they have none. Only `text` needs SigLIP.

    Unless they say otherwise, photographs are framed as the labelled pictures of `bank` were.
    """
    if bank is not None and bank.examples and not any(map(options.get, _FRAMING)):
        options = {**options, **{name: bank.source.get(name) for name in _FRAMING}}
    if options.get("model") is not None:
        return dict(options)
    features = options.get("features_model")
    features = FEATURES_MODEL if features is None else features
    if not text or options.get("anchors") is not None:
        rest = {name: value for name, value in options.items() if name not in _FOR_WORDS_ONLY}
        if isinstance(features, str) and "@" in features:  # it names its own
            rest["revision"] = None
        return rest | {"model": features, "features_model": None}
    return {**options, "model": WORDS_MODEL, "features_model": features}
