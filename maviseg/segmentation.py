"""The last step, from a capture to a mask, and its result."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from PIL import Image

from maviseg import drawing, readout
from maviseg.capture.record import Capture
from maviseg.prototypes import PrototypeBank
from maviseg.vocabulary import Vocabulary


@dataclass(frozen=True, eq=False)
class Segmentation:
    classes: tuple[str, ...]
    labels: np.ndarray = field(repr=False)  # height × width int32, indexing `classes`
    scores: np.ndarray = field(repr=False)  # token rows × token columns × classes float32
    image: Image.Image | None = field(default=None, repr=False)

    def mask(self) -> Image.Image:
        """An indexed image whose pixel values are the labels."""
        return drawing.indexed_mask(self.labels, self.classes)

    def overlay(self) -> Image.Image:
        """The photograph tinted by class, above a legend of the classes found."""
        tinted = drawing.tint(self.image, self.labels, self.classes)
        return drawing.with_legend(tinted, self.classes, np.unique(self.labels).tolist())


def segment_capture(
    capture: Capture,
    image: Image.Image | None = None,
    bank: PrototypeBank | None = None,
    **options: Any,
) -> Segmentation:
    """Refines, then reads out at the photograph's size, or the grid's if that is unknown."""
    vocabulary = Vocabulary.of(capture.classes or {name: name for name in capture.concepts})
    scores = vocabulary.class_scores(capture.refine(bank, **options), capture.concepts)
    scores = scores.unflatten(0, capture.grid)
    size = image.size if image else capture.size or capture.grid[::-1]
    labels = readout.bilinear_labels(scores, size)
    return Segmentation(vocabulary.names, labels.cpu().numpy(), scores.cpu().numpy(), image)
