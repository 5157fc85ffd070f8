"""The pictures that the page shows, as the bytes of files, and outlines as paths."""

import contextlib
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import maviseg
from maviseg.common.names import name_key
from maviseg.core.objects import Object
from maviseg.core.specks import opencv
from maviseg.core.vocabulary import background_class
from maviseg.io import drawing, images
from maviseg.masks import label_images
from maviseg.masks.mask import relabelled
from maviseg.masks.own import Record
from maviseg.review.sheet import distinct

LARGEST_SHOWN, PREVIEW_SIDE, _THUMBNAIL_SIDE = 4096, 1024, 256  # pixels a side
_TINT, _SHADE = 200, 120  # the opacities over a class, and over the background
_OUTLINE_ERROR = 1 / 4000  # of the longer side


def encoded(picture: Image.Image, kind: str = "PNG", **options: Any) -> bytes:
    picture.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def tints(result: maviseg.Segmentation) -> bytes:
    """To lay over the photograph."""
    opacities = bytes(_SHADE if background_class([name]) else _TINT for name in result.classes)
    return encoded(result.mask(), compress_level=1, transparency=opacities)


def outlines(things: Mapping[int, Object], shape: Sequence[int]) -> list[dict[str, Any]]:
    """From the bottom up, as SVG's paths through the centres of pixels."""
    cv2, listed = opencv(), []
    for number, thing in things.items():
        inside = np.ascontiguousarray(thing.inside).view(np.uint8)
        how = cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE
        rings = cv2.findContours(inside, *how, offset=thing.box[:2])[0]
        corners = (cv2.approxPolyDP(ring, _OUTLINE_ERROR * max(shape), True) for ring in rings)
        path = "".join(f"M{' '.join(map(str, each.ravel().tolist()))}Z" for each in corners)
        described = {"id": number, "name": thing.name, "score": thing.score, "path": path}
        listed.append((cv2.countNonZero(inside), described))
    return [each for _, each in sorted(listed, key=lambda pair: -pair[0])]


def _small(path: Path) -> Image.Image:
    """A JPEG can be decoded at an eighth of its size, in a fraction of the time."""
    passed_over = contextlib.suppress(OSError, ValueError, Image.DecompressionBombError)
    with passed_over, Image.open(path, formats=["JPEG"]) as jpeg:
        jpeg.draft(None, (_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))
        return images.read_photograph(jpeg).reduced(_THUMBNAIL_SIDE).image
    return images.read_photograph(path).reduced(_THUMBNAIL_SIDE).image


def thumbnail(path: Path, record: Record | None, mask: Path | None, names: Sequence[str]) -> bytes:
    """In the colours of these names."""
    image = _small(path)
    if record and mask:
        with Image.open(mask) as whole:
            pixels = label_images.pixels_of(whole.resize(image.size, Image.Resampling.NEAREST))
        labels, own = label_images.decode(pixels, record.class_list, str(mask), lambda: True)
        names = distinct([*names, *own, "background"])
        keys = list(map(name_key, names))
        numbers = (keys.index(name_key(name)) for name in own)
        labels = relabelled(labels, numbers, behind := keys.index("background"))
        image = drawing.tint(image, np.where(labels < 0, behind, labels), names)
    return encoded(image, "JPEG", quality=85)
