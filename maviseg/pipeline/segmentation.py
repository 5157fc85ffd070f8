"""A photograph's classes, pixel by pixel."""

from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image

from maviseg.core.specks import MIN_AREA, remove_specks
from maviseg.io import drawing, marks


@dataclass(frozen=True, eq=False)
class Segmentation:
    classes: tuple[str, ...]
    labels: np.ndarray = field(repr=False)  # height × width int32, indexing `classes`
    scores: np.ndarray = field(repr=False)  # token rows × token columns × classes float32
    image: Image.Image | None = field(default=None, repr=False)
    clicked: tuple[tuple[int, int], ...] = field(default=(), repr=False)  # (x, y) in `labels`

    def without_specks(self, min_area: float = MIN_AREA) -> "Segmentation":
        """With `remove_specks`' labels. A piece that was clicked on stays."""
        return replace(self, labels=remove_specks(self.labels, min_area, keep=self.clicked))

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
