"""The models and settings that are used where the user has named none."""

from collections.abc import Mapping
from typing import Any

from maviseg.core.prototypes import PrototypeBank

WORDS_MODEL = "google/siglip2-base-patch16-224"
FEATURES_MODEL = "facebook/dinov2-small"
OWN_FEATURES = "own"  # as a `features_model`: the tokens of the model that gives the scores
_FOR_WORDS_ONLY = ("rivals", "templates", "tokenizer")
_FRAMING = ("resolution", "keep_aspect", "window")


def with_default_model(
    options: Mapping[str, Any], text: bool = True, bank: PrototypeBank | None = None
) -> dict[str, Any]:
    """`make_capturer`'s arguments, with a `model` if they have none. Only `text` needs SigLIP.

    Unless they say otherwise, a `bank` gets the features that it was made of, and photographs are
    framed as its labelled pictures were.
    """
    if bank is not None and bank.examples and not any(map(options.get, _FRAMING)):
        options = {**options, **{name: bank.source.get(name) for name in _FRAMING}}
    features = options.get("features_model")
    if features is None and bank is not None and bank.source.get("features") == "siglip":
        features = OWN_FEATURES
    options = {**options, "features_model": features}
    if options.get("model") is not None:
        return options
    if features != OWN_FEATURES and (not text or options.get("anchors") is not None):
        rest = {name: value for name, value in options.items() if name not in _FOR_WORDS_ONLY}
        if isinstance(features, str) and "@" in features:  # it names its own
            rest["revision"] = None
        model = FEATURES_MODEL if features is None else features
        return rest | {"model": model, "features_model": None}
    return options | {"model": WORDS_MODEL}
