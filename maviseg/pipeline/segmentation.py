"""A photograph's classes, pixel by pixel, and how refined scores become them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from maviseg.capture.capture import Capture
from maviseg.capture.defaults import switched_on
from maviseg.core import readout
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.vocabulary import Vocabulary
from maviseg.io import drawing, marks
from maviseg.pipeline.clicks import Clicks, PlacedClicks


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
        """The photograph tinted by class, above a legend of the classes found, largest first."""
        tinted = drawing.tint(self.image, self.labels, self.classes)
        return drawing.with_legend(tinted, self.classes, drawing.by_area(self.labels))

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        shown = self.overlay()
        shown.thumbnail((1600, 1600))
        return marks.png_bytes(shown, "overlay")


def read_out(
    field: Tensor,
    capture: Capture,
    image: Image.Image | None,
    edges: bool | None,
    clicks: Clicks | None,
    backend: str,
) -> Segmentation:
    """At `image`'s size, or else the captured photograph's, or else the grid's."""
    vocabulary = Vocabulary.of(capture.classes or {name: name for name in capture.concepts})
    scores, size = (
        vocabulary.class_scores(field, capture.concepts),
        capture.size or capture.grid[::-1],
    )
    placed = None if clicks is None else PlacedClicks(clicks, size, capture.grid)
    scores = (placed.lifted(scores) if placed else scores).unflatten(0, capture.grid)
    planes, guide = scores.permute(2, 0, 1), image if switched_on(edges, capture.source) else None
    labels = (
        readout.label_pixels(planes, image.size if image else size, guide, backend).cpu().numpy()
    )
    if placed:
        placed.paint(labels)
        placed.warn_of_disputes(labels)
    return Segmentation(vocabulary.names, labels, scores.cpu().numpy(), image)


def segment_capture(
    capture: Capture,
    image: Image.Image | None = None,
    bank: PrototypeBank | None = None,
    edges: bool | None = None,
    clicks: Clicks | None = None,
    **options: Any,
) -> Segmentation:
    field = capture.refine(bank, **options)
    return read_out(field, capture, image, edges, clicks, options.get("backend", "auto"))
