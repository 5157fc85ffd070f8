"""A photograph's copy for a trainer: the pixels that the mask was made on, and no metadata."""

import io
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from PIL import Image

from maviseg.io import images

_JPEG = (".jpg", ".jpeg")
_LOSSY = (".avif", ".jfif", ".jpe", ".mpo", ".webp", *images.HEIF_SUFFIXES)
_SHORTEST_SIDE = 10  # Ultralytics passes over a smaller picture
_JPEG_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
_JFIF, _ADOBE, _COMMENT, _END = 0xE0, 0xEE, 0xFE, 0xD9
_JFIF_BYTES = 18  # with no thumbnail


def name_of_copy(name: PurePosixPath) -> PurePosixPath:
    """With a suffix that every trainer lists."""
    if (suffix := name.suffix.lower()) in (*_JPEG, ".png"):
        return name
    return name.with_suffix(".jpg" if suffix in _LOSSY else ".png")


def _jpeg_parts(content: bytes) -> Iterator[bytes]:
    """Those that decoding needs. Previews and films, with their own metadata, follow the end."""
    yield content[: (done := 2)]
    while marker := _JPEG_MARKER.search(content, done):
        start, kind = marker.start(), marker[0][1]
        yield content[done:start]
        if kind == _END:
            yield marker[0]
            return
        done = start + 2 + int.from_bytes(content[start + 2 : start + 4], "big")
        extra = kind == _COMMENT or (kind >> 4 == _JFIF >> 4 and kind != _ADOBE)
        if not extra or (kind == _JFIF and done - start == _JFIF_BYTES):
            yield content[start:done]


def _png_parts(content: bytes) -> Iterator[bytes]:
    yield content[: (done := 8)]
    while done < len(content):
        start, kind = done, content[done + 4 : done + 8]
        done += 12 + int.from_bytes(content[start : start + 4], "big")
        if kind in (b"IHDR", b"PLTE", b"IDAT", b"IEND"):
            yield content[start:done]
        if kind == b"IEND":
            return


def _looks_like(content: bytes, picture: Image.Image, is_jpeg: bool) -> bool:
    """To a reader that heeds no profile, transparency or orientation."""
    try:
        with Image.open(io.BytesIO(content), formats=["JPEG" if is_jpeg else "PNG"]) as bare:
            plain = bare.mode in ("RGB", "L") and bare.size == picture.size
            return plain and bare.convert("RGB").tobytes() == picture.tobytes()
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return False


def copy_of(photograph: Path, name: PurePosixPath) -> bytes:
    """It is encoded again only if its own data would be seen otherwise."""
    picture, is_jpeg = images.read_image(photograph), name.suffix.lower() in _JPEG
    if (times := -(-_SHORTEST_SIDE // min(picture.size))) > 1:  # labels are fractions, and hold
        picture = picture.resize(
            (times * picture.width, times * picture.height), Image.Resampling.NEAREST
        )
    bare = b"".join((_jpeg_parts if is_jpeg else _png_parts)(photograph.read_bytes()))
    if _looks_like(bare, picture, is_jpeg):
        return bare
    options = {"quality": 95, "subsampling": 0} if is_jpeg else {"compress_level": 3}
    picture.save(file := io.BytesIO(), "JPEG" if is_jpeg else "PNG", **options)
    return file.getvalue()
