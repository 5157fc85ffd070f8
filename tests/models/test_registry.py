"""A new kind of model is one class, and a line in the registry."""

import json

import numpy as np
import pytest
import torch

import maviseg
from maviseg.common.defaults import Defaults
from maviseg.models import registry
from maviseg.models.framing import Framing
from maviseg.models.model import Encoding, Model
from maviseg.models.pixels import pixel_tensor


class Colours(Model):
    kind, title, recognises = "colour", "Colours", "colours?"
    defaults = Defaults(edges=True)

    @classmethod
    def load_parts(cls, loader, options):
        (network := torch.nn.Linear(1, 1)).dtype = loader.place.dtype
        return [network, loader.repository.read_json("config.json")["channels"]]

    def __init__(self, network, channels, /, *, resolution=8):
        self.network, self._channels, self.framing = network, channels, Framing(resolution, 1)
        self.source = {"kind": self.kind}

    def encode_image(self, image, by_layer=False, reused=False):
        colours = pixel_tensor(image.resize(self.framing.size(image)))[0].flatten(1).T
        return Encoding(
            lambda words: {None: (colours[:, list(map(self._channels.index, words))], colours)},
            colours,
        )


def test_a_new_kind_is_recognised_and_its_defaults_travel_with_its_captures(
    photo, tmp_path, monkeypatch
):
    monkeypatch.setattr(registry, "KINDS", [*registry.KINDS, Colours])
    (tmp_path / "config.json").write_text('{"model_type": "colours", "channels": "rgb"}')
    segmenter = maviseg.Segmenter(tmp_path, resolution=12, neighbors=5)
    result = segmenter(photo, "r, b")
    along_edges = maviseg.upsample_labels(result.scores.transpose(2, 0, 1), photo)
    assert result.scores.shape == (12, 12, 2) and np.array_equal(result.labels, along_edges)
    segmenter.capture(photo, "r, b").save(tmp_path / "capture")
    stored = maviseg.Capture.load(tmp_path / "capture").prepare(photo, neighbors=5)
    assert np.array_equal(stored().labels, along_edges)
    with pytest.raises(ValueError, match=r"no seed.*resolution"):
        maviseg.Segmenter(tmp_path, seed=1)
    with pytest.raises(ValueError, match="DINO model"):
        segmenter(photo, clicks={"a": [(1, 1)]})


@pytest.mark.parametrize(
    ("config", "what"),
    [
        ({"model_type": "dinov3_convnext"}, "kind dinov3_convnext"),
        ({"architecture": "resnet18", "num_classes": 1000}, "kind resnet18, in timm's format"),
        ({"architectures": ["MyNet"]}, "kind MyNet"),
        ({"_class_name": "AutoencoderKL"}, "kind AutoencoderKL"),
        ({}, "names no kind"),
        (None, "no model_index.json or config.json"),
    ],
)
def test_another_model_is_refused_with_what_it_is_and_what_works(config, what, tmp_path):
    if config is not None:
        (tmp_path / "config.json").write_text(json.dumps(config))
    works = "google/siglip2-base-patch16-224.*facebook/dinov2-small"
    with pytest.raises(OSError, match=f"{what}.*{works}"):
        maviseg.Segmenter(tmp_path)
