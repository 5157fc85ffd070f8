"""The scores and features that the benchmarks run on."""

import functools
from pathlib import Path

import pytest
import torch
from torch.nn import functional

from maviseg.capture import capturer, dino, hooks
from maviseg.io import images
from tests.support import data_path, real_capture

CONCEPTS = 27
# Files that scikit-image and scikit-learn ship.
PHOTOGRAPHS = (
    "astronaut.png",
    "chelsea.png",
    "coffee.png",
    "rocket.jpg",
    "motorcycle_left.png",
    "camera.png",
    "china.jpg",
    "flower.jpg",
    "coins.png",
    "ihc.png",
)


def scores_for(features, concepts=CONCEPTS):
    """Noisy cosines to a few of the tokens."""
    generator = torch.Generator().manual_seed(1)
    unit = functional.normalize(features - features.mean(0), dim=1)
    cosines = unit @ unit[torch.randperm(len(unit), generator=generator)[:concepts]].T
    return cosines + 0.1 * torch.randn(cosines.shape, generator=generator)


def gaussian(tokens=4096, channels=3072):
    return torch.randn(tokens, channels, generator=torch.Generator().manual_seed(0))


def paper_shape(name):
    """4096 × 27 scores and 4096 × 3072 features, in float32."""
    if name == "gaussian":
        return scores_for(features := gaussian()), features
    scores, features = real_capture(name)
    return scores, features.float()


class Photographs:
    """Real features, made as the stored captures were: DINOv2's attention outputs, side by side."""

    def __init__(self, model):
        self._name = model
        self.features = functools.cache(self._features)

    @functools.cached_property
    def _model(self):
        from transformers import AutoModel

        if self._name is None:
            try:
                self._name = data_path("dinov2-small")
            except pytest.skip.Exception:
                pytest.skip("needs a trained model: pass --dino facebook/dinov2-small")
        return AutoModel.from_pretrained(self._name, dtype=torch.float32, use_safetensors=True)

    def _features(self, name, side=896, blocks=range(4, 12)):
        import skimage
        import sklearn

        folders = Path(skimage.data_dir), Path(sklearn.__file__).parent / "datasets/images"
        image = images.read_image(next(f / name for f in folders if (f / name).exists()))
        pixels = capturer.normalised_pixels(image, (side, side), dino.IMAGENET_STATISTICS)
        outputs = []
        with hooks.listening(self._model) as listener:
            for block in blocks:
                attention = self._model.encoder.layer[block].attention
                *_, projection = (m for m in attention.modules() if isinstance(m, torch.nn.Linear))
                listener.before(projection, lambda args, _: outputs.append(args[0][0, 1:]))
            self._model(pixels)
        return torch.cat(outputs, dim=1)
