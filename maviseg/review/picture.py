"""A photograph that is being worked on, and what the models have seen of it."""

import functools
from pathlib import Path
from typing import Protocol

from maviseg.io import images, remote
from maviseg.io.digests import Digests, digest_of_pixels
from maviseg.io.remote import Content
from maviseg.objects.models import ObjectModels, Sight
from maviseg.pipeline.prepared import PreparedImage
from maviseg.review.sheet import Place, Sheet, Start
from maviseg.runs.photographs import digest_of, photograph_in


class Models(Protocol):
    """What is needed of a `Segmenter`."""

    @property
    def object_models(self) -> ObjectModels: ...

    def open(self, photograph: images.Photograph, reused: bool) -> PreparedImage: ...


def pixel_at(place: Place, size: tuple[int, int]) -> tuple[int, int]:
    x, y = (
        int(min(max(share * side, 0), side - 1)) for share, side in zip(place, size, strict=True)
    )
    return x, y


class Picture:
    def __init__(self, photograph: images.Photograph, file_digest: str | None = None) -> None:
        self.photograph, self.size, self._file = photograph, photograph.image.size, file_digest
        self._reduced: dict[int, images.Photograph] = {}
        self._ready: tuple[Models, PreparedImage] | None = None
        self._sight: Sight | None = None

    @classmethod
    def read(cls, path: Path) -> "Picture":
        content = Content(str(path), remote.read(path))
        return cls(photograph_in(content), digest_of(content))

    @classmethod
    def uploaded(cls, name: str, content: bytes) -> "Picture":
        return cls(photograph_in(Content(name, content)))

    @functools.cached_property
    def pixels(self) -> str:
        return digest_of_pixels(self.photograph.image)

    @property
    def digests(self) -> Digests:
        return Digests(self._file, self.pixels)

    def reduced(self, side: int) -> images.Photograph:
        if side not in self._reduced:
            small = max(self.size) <= side
            self._reduced[side] = self.photograph if small else self.photograph.reduced(side)
        return self._reduced[side]

    def ready(self, models: Models) -> PreparedImage:
        if self._ready is None or self._ready[0] is not models:
            self._ready = models, models.open(self.photograph, reused=True)
        return self._ready[1]

    def sight(self, models: Models) -> Sight:
        """Not that of `ready`, so that a click needn't wait for the other models' thread."""
        self._sight = self._sight or Sight(models.object_models, self.photograph.image)
        return self._sight

    def pixel_at(self, place: Place) -> tuple[int, int]:
        return pixel_at(place, self.size)

    def blank(self, apart: bool) -> Sheet:
        return Sheet(start=Start.holding((), self.size[::-1], (), self.pixels, apart))

    def require(self, sheet: Sheet) -> None:
        for start in filter(None, (sheet.start, sheet.first)):
            if start.pixels != self.pixels or start.shape != self.size[::-1]:
                raise ValueError("that mask was made of another picture than this one now is")
