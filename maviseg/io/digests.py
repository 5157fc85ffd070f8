"""Knowing a photograph again."""

import functools
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from maviseg.io import files, images


def digest_of_pixels(image: Image.Image) -> str:
    """Of what `read_image` gives."""
    return files.digest_of(repr(image.size).encode() + image.tobytes())


class Candidate:
    """A photograph that is read once, however many masks ask about it."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @functools.cached_property
    def file(self) -> str:
        return files.digest_of(self._path)

    @functools.cached_property
    def pixels(self) -> str:
        return digest_of_pixels(images.read_image(self._path))


class Digests(NamedTuple):
    """The file's is quick to check. That of the pixels outlasts a new caption or a rating."""

    file: str | None = None
    pixels: str | None = None

    def allow(self, photograph: Path | Candidate) -> bool:
        """Whether this may be the one. Any may, if nothing was recorded."""
        seen = photograph if isinstance(photograph, Candidate) else Candidate(photograph)
        try:
            return (
                not any(self)
                or (bool(self.file) and self.file == seen.file)
                or self.pixels == seen.pixels
            )
        except (OSError, images.UnreadableImageError):
            return False
