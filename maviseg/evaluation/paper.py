"""The MaViSeg paper's own figures, and when a run may be set beside them."""

from collections.abc import Mapping
from typing import Any

from maviseg.common import sources
from maviseg.common.defaults import FRACTION, POOL_SIZE, TEMPERATURE
from maviseg.common.names import name_key
from maviseg.core.vocabulary import BACKGROUND_WORDS
from maviseg.evaluation.experiments import DEFAULTS
from maviseg.evaluation.metrics import METRICS
from maviseg.models import sd3
from maviseg.models.flux import model as flux
from maviseg.models.flux import parts as flux_parts

# mIoU, pAcc and mAP: the unrefined capture, then with MaViSeg.
_MAIN = {
    "flux": {
        "voc": ((0.527, 0.877, 0.711), (0.574, 0.896, 0.777)),
        "context59": ((0.446, 0.691, 0.514), (0.506, 0.761, 0.620)),
        "ade20k": ((0.222, 0.514, 0.341), (0.246, 0.604, 0.436)),
        "cityscapes": ((0.190, 0.410, 0.257), (0.231, 0.466, 0.291)),
        "coco-object": ((0.313, 0.774, 0.569), (0.332, 0.786, 0.613)),
        "coco-stuff27": ((0.308, 0.522, 0.374), (0.357, 0.591, 0.447)),
    },
    "sd3": {
        "voc": ((0.467, 0.737, 0.818), (0.532, 0.797, 0.863)),
        "context59": ((0.484, 0.705, 0.661), (0.538, 0.766, 0.729)),
        "ade20k": ((0.350, 0.597, 0.539), (0.373, 0.664, 0.606)),
        "cityscapes": ((0.260, 0.515, 0.447), (0.298, 0.541, 0.517)),
        "coco-object": ((0.311, 0.604, 0.671), (0.356, 0.691, 0.730)),
        "coco-stuff27": ((0.294, 0.519, 0.458), (0.338, 0.583, 0.510)),
    },
}
# FLUX on VOC, in the order of experiments.ABLATION.
_ABLATION = (
    (0.527, 0.877, 0.711),
    (0.564, 0.893, 0.755),
    (0.544, 0.883, 0.721),
    (0.518, 0.874, 0.735),
    (0.570, 0.894, 0.759),
    (0.562, 0.893, 0.773),
    (0.539, 0.882, 0.745),
    (0.574, 0.896, 0.777),
)
_WITHOUT_PROTOTYPES = 4
# The paper counts 5,104 Pascal-Context images; VOC 2010's list has one more.
_IMAGES = {
    "voc": {1449},
    "context59": {5104, 5105},
    "ade20k": {2000},
    "cityscapes": {500},
    "coco-object": {5000},
    "coco-stuff27": {5000},
}
_MODELS: dict[str, tuple[str, dict[str, Any]]] = {
    "flux": (
        "flux.1-schnell",
        {
            "layers": list(flux_parts.PAPER_LAYERS.layers),
            "sigmas": list(flux.SIGMAS),
            "readout": "dot",
            "prompt": "",
        },
    ),
    "sd3": (
        "stable-diffusion-3-medium",
        {"layers": list(sd3.PAPER_LAYERS.layers), "sigmas": list(sd3.SIGMAS)},
    ),
}


def _named(figures: tuple[float, ...]) -> dict[str, float]:
    return dict(zip(METRICS, figures, strict=True))


def _is_the_papers_bank(bank: Mapping[str, Any]) -> bool:
    """A given bank never is, since nothing says which pool it came from."""
    return (
        bank.get("from") == "training images"
        and list(bank["recipe"]) == [FRACTION, TEMPERATURE, POOL_SIZE]
        and bank["images"] == POOL_SIZE
        and {name_key(name) for name in bank["left_out"]} <= set(BACKGROUND_WORDS)
    )


def matching_figures(settings: Mapping[str, Any], images: int) -> dict[str, Any] | None:
    """None unless the model, its settings, the protocol and the split are all the paper's."""
    source, benchmark, protocol = settings["source"], settings["benchmark"], settings["protocol"]
    if source["kind"] not in _MODELS:
        return None
    name, capture = _MODELS[source["kind"]]
    capture = capture | {"features": "attention", "resolution": [1024, 1024], "seed": 4}
    if not (
        name in source["name"].lower()
        # Any further key is an option that the paper doesn't have.
        and sources.differences(source, capture).keys() <= {"kind", "model"}
        and not settings.get("dtype", "").startswith("float8")
        and protocol.keys() <= {"vocabulary", "background", "readout", "size", "ground truth"}
        and protocol.get("ground truth") != "instances"
        and protocol["readout"] == "argmax, then nearest"
        and (protocol["vocabulary"] == "full") == (benchmark != "voc")
        and images in _IMAGES[benchmark]
    ):
        return None
    unrefined, refined = _MAIN[source["kind"]][benchmark]
    figures: dict[str, Any] = {"unrefined": _named(unrefined)}
    bank, ablated = settings["bank"], (source["kind"], benchmark) == ("flux", "voc")
    if settings["refine"] == DEFAULTS and bank is None and ablated:
        figures["refined"] = _named(_ABLATION[_WITHOUT_PROTOTYPES])
    if settings["refine"] == DEFAULTS and bank and _is_the_papers_bank(bank):
        figures["refined"] = _named(refined)
        if ablated:
            figures["ablation"] = list(map(_named, _ABLATION))
    return figures
