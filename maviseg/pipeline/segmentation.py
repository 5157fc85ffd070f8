"""A photograph's classes, pixel by pixel."""

from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image

from maviseg.common.defaults import MIN_AREA
from maviseg.common.names import name_key
from maviseg.core.matte import cut_out
from maviseg.core.specks import remove_specks
from maviseg.io import drawing, provenance


@dataclass(frozen=True, eq=False)
class Segmentation:
    classes: tuple[str, ...]
    labels: np.ndarray = field(repr=False)  # height × width int32, indexing `classes`
    scores: np.ndarray = field(repr=False)  # token rows × token columns × classes float32
    image: Image.Image | None = field(default=None, repr=False)
    clicked: tuple[tuple[int, int], ...] = field(default=(), repr=False)  # (x, y) in `labels`
    _rgba: Image.Image | None = field(default=None, repr=False)  # `image` with its transparency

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

    def cutout(self, name: str, *, crop: bool = False) -> Image.Image:
        """The photograph as RGBA, transparent but for one class. `crop` trims it to the thing."""
        if name_key(name) not in (keys := list(map(name_key, self.classes))):
            raise ValueError(f"there is no class {name!r}, only {', '.join(self.classes)}")
        if self.image is None:
            raise ValueError("a cut-out needs the photograph, and this result has none")
        inside = self.labels == keys.index(name_key(name))
        picture = cut_out(self._rgba or self.image, inside, self.clicked)
        if crop:
            if (box := picture.getbbox()) is None:
                raise ValueError(f"no {name} was found, so there is nothing to crop to")
            picture = picture.crop(box)
        picture.encoderinfo = dict(picture.info)  # Pillow's `save` doesn't look at `info` for dpi
        return picture

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        shown = self.overlay()
        shown.thumbnail((1600, 1600))
        return provenance.png_bytes(shown, "overlay")
