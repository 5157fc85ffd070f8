"""Masks and overlays as pictures."""

import contextlib
import functools
import importlib.util
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_OPACITY = 0.55
_LONGEST_CAPTION = 40


@functools.cache
def _distinct_colours() -> np.ndarray:
    """Each as far as it can be from those before it, and from the greys of the photograph."""
    levels = np.linspace(25, 245, 8).round()
    cube = np.array(list(itertools.product(levels, repeat=3)))
    chosen, weights = [np.array([245, 25, 25.0])], np.array([3, 4, 2])  # roughly as the eye weighs
    room = 4 * (cube - cube.mean(1, keepdims=True)) ** 2 @ weights
    for _ in range(499):
        room = np.minimum(room, (cube - chosen[-1]) ** 2 @ weights)
        chosen.append(cube[room.argmax()])
    return np.array(chosen, np.uint8)


def palette(names: Sequence[str]) -> np.ndarray:
    """Classes × 3 uint8. A class named background is dark grey."""
    colours = np.resize(_distinct_colours(), (len(names), 3))
    colours[[name.casefold() == "background" for name in names]] = 38
    return colours


def font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    # Pillow's own font has few letters beyond ASCII.
    candidates = ["DejaVuSans.ttf", "Arial Unicode.ttf", "Arial.ttf", "arial.ttf"]
    if (found := importlib.util.find_spec("matplotlib")) and found.origin:
        candidates.insert(0, str(Path(found.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"))
    for candidate in candidates:
        with contextlib.suppress(OSError):
            return ImageFont.truetype(candidate, size)
    return ImageFont.load_default(size)


def indexed_mask(labels: np.ndarray, names: Sequence[str]) -> Image.Image:
    """Pixel values are labels: a palette image, or 16-bit grey past 256 classes."""
    if len(names) > 256:
        return Image.fromarray(labels.astype(np.uint16))
    mask = Image.fromarray(labels.astype(np.uint8))
    # A full palette keeps the PNG at 8 bits a pixel, which every reader handles.
    mask.putpalette(palette(names).tobytes().ljust(768, b"\0"))
    return mask


def tint(image: Image.Image | None, labels: np.ndarray, names: Sequence[str]) -> Image.Image:
    colours = Image.fromarray(palette(names)[labels])
    if image is None:
        return colours
    # Over grey, so that the tints still match the legend.
    return Image.blend(image.convert("L").convert("RGB"), colours, _OPACITY)


def with_legend(picture: Image.Image, names: Sequence[str], shown: Sequence[int]) -> Image.Image:
    """The picture above a legend of the labels in `shown`."""
    size = max(12, min(picture.width // 32, picture.height // 24))
    face, colours, gap = font(size), palette(names), size // 2
    entries, x, y, width = [], gap, picture.height + gap, picture.width
    for label in shown:
        name = names[label]
        caption = name if len(name) <= _LONGEST_CAPTION else name[: _LONGEST_CAPTION - 1] + "…"
        length = size + gap + int(face.getlength(caption))
        if x > gap and x + length + gap > picture.width:
            x, y = gap, y + size + gap
        entries.append((x, y, caption, tuple(colours[label].tolist())))
        width = max(width, x + length + gap)
        x += length + 2 * gap
    canvas = Image.new("RGB", (width, y + size + gap), "white")
    canvas.paste(picture)
    draw = ImageDraw.Draw(canvas)
    for x, y, caption, colour in entries:
        draw.rectangle((x, y, x + size, y + size), colour)
        draw.text((x + size + gap, y + size // 2), caption, "black", face, anchor="lm")
    return canvas
