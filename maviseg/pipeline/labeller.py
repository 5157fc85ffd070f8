"""How refined scores become labels, for users, evaluations and benchmarks alike."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from PIL import Image
from torch import Tensor

from maviseg.core import readout
from maviseg.core.vocabulary import Vocabulary
from maviseg.pipeline.clicks import PlacedClicks
from maviseg.pipeline.segmentation import Segmentation

Upsampler = Callable[[Tensor], Tensor]  # from classes × rows × columns scores to pixels' labels


def bilinear(size: readout.Size, backend: str = "auto") -> Upsampler:
    return lambda planes: readout.label_pixels(planes, size, None, backend)


def along_edges(image: Image.Image, backend: str = "auto") -> Upsampler:
    pixels = np.asarray(image)
    return lambda planes: readout.label_pixels(planes, image.size, pixels, backend)


def nearest(size: readout.Size) -> Upsampler:
    """The paper's: each pixel gets its token's label."""

    def upsample(planes: Tensor) -> Tensor:
        tokens = readout.token_of_each_pixel((planes.shape[1], planes.shape[2]), size)
        return planes.flatten(1).T.argmax(1).cpu()[tokens]

    return upsample


@dataclass(frozen=True)
class Labeller:
    """Knows what the rows and columns of N×K scores stand for."""

    grid: tuple[int, int]
    words: tuple[str, ...]  # of the columns
    vocabulary: Vocabulary  # how they group into classes
    clicks: PlacedClicks | None = None

    def __call__(
        self, field: Tensor, upsample: Upsampler, image: Image.Image | None = None
    ) -> Segmentation:
        """A class scores the best of its words, and each click keeps its pixel."""
        scores = self.vocabulary.class_scores(field, self.words)
        scores = (self.clicks.lifted(scores) if self.clicks else scores).unflatten(0, self.grid)
        labels = upsample(scores.permute(2, 0, 1)).cpu().numpy()
        if self.clicks:
            self.clicks.paint(labels)
        clicked = self.clicks.pixels(labels.shape) if self.clicks else ()
        return Segmentation(self.vocabulary.names, labels, scores.cpu().numpy(), image, clicked)
