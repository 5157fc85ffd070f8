"""The scores and features that the benchmarks run on."""

import functools
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.nn import functional

from maviseg.common.defaults import FEATURES_MODEL
from maviseg.io import images
from maviseg.models import dino, hooks
from maviseg.models.loading import hub
from maviseg.models.pixels import normalised_pixels

CONCEPTS = 27
CONCEPTS_WITH_RIVALS = 68  # twenty words, and 48 for the background
DINO = FEATURES_MODEL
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


def with_blank_half(features, noise):
    """As with padding: the last half of the tokens are one of them, give or take the noise."""
    half = len(features) // 2
    jitter = noise * features.std() * gaussian(len(features) - half, features.shape[1])
    return torch.cat([features[:half], features[half] + jitter])


def photograph(name):
    import skimage
    import sklearn

    folders = Path(skimage.data_dir), Path(sklearn.__file__).parent / "datasets/images"
    return images.read_image(next(f / name for f in folders if (f / name).exists()))


class Photographs:
    """Real features at the paper's size: DINOv2's attention outputs, side by side."""

    def __init__(self, model=None):
        self._name = model or DINO
        self.features = functools.cache(self._features)

    @functools.cached_property
    def _folder(self):
        """The model's folder, or the error that kept it from us."""
        try:
            repository = hub.open_repository(self._name, ["config.json"])
            repository.fetch(["config.json", "model.safetensors"])
            return repository.folder
        except (OSError, ImportError) as error:
            return error

    def notices(self):
        """What is missing for the headline figures, and how to get it."""
        if isinstance(self._folder, Exception):
            yield f"NO REAL FEATURES: {self._folder}"
            yield (
                f"The headline figures need {DINO} (88 MB): allow its download, or pass --dino "
                "FOLDER. Without it only Gaussian features run, which are unlike real ones."
            )
        if not os.environ.get("MAVISEG_TEST_DATA"):
            yield "The VOC sample is skipped: MAVISEG_TEST_DATA isn't set."

    def model_folder(self):
        if isinstance(self._folder, Exception):
            pytest.skip(f"needs {DINO}; see the notice at the top")
        return self._folder

    @functools.cached_property
    def model(self):
        from transformers import AutoModel

        folder = self.model_folder()
        return AutoModel.from_pretrained(folder, dtype=torch.float32, use_safetensors=True)

    def paper_shape(self, name):
        """4096 × 27 scores and 4096 × 3072 features, in float32: attention, flat or gaussian."""
        if name == "gaussian":
            features = gaussian()
        else:
            features = self.features("motorcycle_right.png", flat=name == "flat")
        return scores_for(features), features

    def frame(self, name=PHOTOGRAPHS[0], concepts=CONCEPTS):
        """1024 × K scores and 1024 × 384 features."""
        features = self.features(name, (448, 448), (11,))
        return scores_for(features, concepts), features

    def video_frame(self):
        """Score maps and feature maps on a 24 × 43 grid, channels first, and 720 × 1280 pixels."""
        name = "motorcycle_left.png"
        features = self.features(name, (43 * 14, 24 * 14), (11,))
        maps = [
            rows.T.reshape(-1, 24, 43).contiguous() for rows in (scores_for(features), features)
        ]
        return *maps, np.asarray(photograph(name).resize((1280, 720)))

    def _features(self, name, size=(896, 896), blocks=range(4, 12), flat=False):
        """`flat` ones are the blocks' outputs instead, with each channel standardised."""
        pixels = normalised_pixels([photograph(name)], size, dino.IMAGENET_STATISTICS)
        outputs = []
        with hooks.block_outputs(self.model) as states, hooks.Hooks() as listener:
            for block in blocks:
                attention = self.model.encoder.layer[block].attention
                *_, projection = (m for m in attention.modules() if isinstance(m, torch.nn.Linear))
                listener.before(projection, lambda args, _: outputs.append(args[0][0, 1:]))
            self.model(pixels)
        if not flat:
            return torch.cat(outputs, dim=1)
        joined = torch.cat([states[block][0, 1:] for block in blocks], dim=1)
        return (joined - joined.mean(0)) / joined.std(0)
