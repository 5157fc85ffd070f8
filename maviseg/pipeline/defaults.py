"""Settling what a call leaves open: its model, its refinement, and whether it follows edges."""

from collections.abc import Mapping
from typing import Any

from maviseg.common.defaults import FEATURES_MODEL, OWN_FEATURES, WORDS_MODEL, Defaults
from maviseg.common.sources import feature_space
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.staged import REFINE_DEFAULTS, with_options

_FOR_WORDS_ONLY = ("rivals", "templates", "tokenizer")
_FRAMING = ("resolution", "keep_aspect", "window")


def with_default_model(
    options: Mapping[str, Any], text: bool = True, bank: PrototypeBank | None = None
) -> dict[str, Any]:
    """`load_model`'s arguments, with a `model` if they have none. Only `text` needs SigLIP.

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


def source_with(bank: PrototypeBank | None, source: Mapping[str, Any]) -> Mapping[str, Any]:
    """Of the scores. Those from a bank of masks have defaults of their own, whatever the model."""
    if bank is None or bank.examples is None:
        return source
    return {**source, **Defaults.of(source)._replace(edges=True, gentle=True).describe()}


def settings_for(source: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """All of `refine`'s, for scores from this source."""
    return with_options(REFINE_DEFAULTS | Defaults.of(source).refine_options, options)


def follows_edges(source: Mapping[str, Any], edges: bool | None) -> bool:
    if edges is not None:
        return edges
    return feature_space(source).get("kind") == "dino" or Defaults.of(source).edges
