"""The pictures that the page shows, as the bytes of files."""

import io
from typing import Any

from PIL import Image

import maviseg
from maviseg.core.vocabulary import background_class
from maviseg.io import images

_LARGEST_SHOWN = 4096  # pixels a side
_TINT, _SHADE = 100, 150  # the opacities over a class, and over the background


def encoded(picture: Image.Image, kind: str = "PNG", **options: Any) -> bytes:
    picture.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def shown(image: Image.Image) -> bytes:
    return encoded(images.Photograph(image).reduced(_LARGEST_SHOWN).image, "JPEG", quality=90)


def tints(result: maviseg.Segmentation) -> bytes:
    """To lay over the photograph."""
    opacities = bytes(_SHADE if background_class([name]) else _TINT for name in result.classes)
    return encoded(result.mask(), compress_level=1, transparency=opacities)
