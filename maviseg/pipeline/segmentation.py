"""A photograph's classes, pixel by pixel."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image

from maviseg.common.defaults import MIN_AREA
from maviseg.common.names import name_key
from maviseg.core.matte import cut_out, cut_out_object
from maviseg.core.objects import Object, Objects
from maviseg.core.pieces import agreeing, certainty_of
from maviseg.core.specks import remove_specks
from maviseg.core.vocabulary import background_class
from maviseg.io import drawing, provenance
from maviseg.io.images import Photograph
from maviseg.pipeline.outlines import with_outlines


@dataclass(frozen=True, eq=False)
class Segmentation:
    classes: tuple[str, ...]
    labels: np.ndarray = field(repr=False)  # height × width int32, indexing `classes`
    scores: np.ndarray = field(repr=False)  # token rows × token columns × classes float32
    image: Image.Image | None = field(default=None, repr=False)
    clicked: tuple[tuple[int, int], ...] = field(default=(), repr=False)  # (x, y) in `labels`
    _rgba: Image.Image | None = field(default=None, repr=False)  # `image` with its transparency
    _apart: Objects | None = field(default=None, repr=False)  # if objects were asked for

    @functools.cached_property
    def objects(self) -> Objects:
        """Best first. Unless objects were asked for, they are the connected pieces of `labels`."""
        if self._apart is not None:
            return self._apart
        return agreeing(Objects(self._shape, ()), self.labels, self.classes, self.certainty)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.labels.shape[0], self.labels.shape[1]

    @property
    def certainty(self) -> np.ndarray:
        return certainty_of(self.scores)

    def without_specks(self, min_area: float = MIN_AREA) -> "Segmentation":
        """With `remove_specks`' labels. A piece that was clicked on stays."""
        labels = remove_specks(self.labels, min_area, keep=self.clicked)
        apart = self._apart and agreeing(self._apart, labels, self.classes, self.certainty)
        return replace(self, labels=labels, _apart=apart)

    def mask(self) -> Image.Image:
        """An indexed image whose pixel values are the labels."""
        return drawing.indexed_mask(self.labels, self.classes)

    def overlay(self) -> Image.Image:
        """The photograph tinted by class, above a legend of the classes found, largest first."""
        tinted = drawing.tint(self.image, self.labels, self.classes)
        if self._apart:
            tinted = with_outlines(tinted, self._apart)
        shown = [k for k in drawing.by_area(self.labels) if not background_class([self.classes[k]])]
        return drawing.with_legend(tinted, self.classes, shown)

    def cutout(self, name: str | Object, *, crop: bool = False) -> Image.Image:
        """The photograph as RGBA, transparent but for one class, or for one of `objects`.

        `crop` trims it to the thing.
        """
        keys = list(map(name_key, self.classes))
        if not (isinstance(name, Object) or name_key(name) in keys):
            raise ValueError(f"there is no class {name!r}, only {', '.join(self.classes)}")
        if self.image is None:
            raise ValueError("a cut-out needs the photograph, and this result has none")
        photograph = self._rgba or self.image
        if isinstance(name, Object):
            picture = cut_out_object(photograph, name, self.clicked, whole=not crop)
        else:
            picture = cut_out(photograph, self.labels == keys.index(name_key(name)), self.clicked)
        if crop:
            if (box := picture.getbbox()) is None and not isinstance(name, Object):
                raise ValueError(f"no {name} was found, so there is nothing to crop to")
            picture = picture.crop(box)
        picture.encoderinfo = dict(picture.info)  # Pillow's `save` doesn't look at `info` for dpi
        return picture

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        return provenance.png_bytes(Photograph(self.overlay()).reduced(1600).image, "overlay")
