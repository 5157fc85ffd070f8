"""Masks and overlays as pictures."""

import contextlib
import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_OPACITY = 0.55
# A short list gets colours that have names: red, yellow, blue, green, magenta, cyan and orange.
_PLAIN_HUES = (
    (255, 0, 0),
    (255, 232, 0),
    (0, 70, 255),
    (0, 185, 0),
    (232, 0, 255),
    (0, 232, 255),
    (255, 140, 0),
)
_LONGEST_CAPTION = 28
_MOST_LEGEND_HEIGHT = 0.2  # of the picture's, though one line is always shown
_CAPTION_HEIGHT, _GAP = 34, 8
# Pillow looks for these on the system. Its own font has few letters beyond ASCII.
_FONTS = "DejaVuSans.ttf", "NotoSansCJK-Regular.ttc", "Arial Unicode.ttf", "arial.ttf", "msyh.ttc"


@functools.lru_cache(maxsize=1024)
def font_for(text: str, size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """The first that draws none of the letters as it draws a missing one."""
    for name in _FONTS:
        with contextlib.suppress(OSError):
            font = ImageFont.truetype(name, size)
            missing = bytes(font.getmask("\U0010fffe"))
            if all(bytes(font.getmask(letter)) != missing for letter in text if letter.isalpha()):
                return font
    return ImageFont.load_default(size)


def _oklab(colours: np.ndarray) -> np.ndarray:
    """Ottosson's space, in which equal distances look about equally different."""
    linear = np.where(colours > 10, ((colours / 255 + 0.055) / 1.055) ** 2.4, colours / 3294.6)
    cones = [[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.6300]]
    axes = [[0.2105, 0.7936, -0.0041], [1.9780, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]
    return np.cbrt(linear @ np.transpose(cones)) @ np.transpose(axes)


@functools.cache
def _distinct_colours() -> np.ndarray:
    """Each looks as unlike those before it as it can, and unlike the greys of the photograph."""
    cube = np.array(list(itertools.product(np.linspace(0, 255, 12).round(), repeat=3)))
    # A tint lies over shading, which leaves less of a difference in lightness than in hue.
    looks = _oklab(cube) * [0.6, 1, 1]
    room = np.where(looks[:, 0] > 0.6 * 0.4, 4 * np.square(looks[:, 1:]).sum(1), 0)
    chosen: list[int] = []
    for number in range(500):
        plain = number < len(_PLAIN_HUES)
        fit = -np.square(cube - _PLAIN_HUES[number]).sum(1) if plain else room
        chosen.append(int(fit.argmax()))
        room = np.minimum(room, np.square(looks - looks[chosen[-1]]).sum(1))
    return cube[chosen].astype(np.uint8)


def palette(names: Sequence[str]) -> np.ndarray:
    """Classes × 3 uint8. A class named background is dark grey."""
    colours = np.resize(_distinct_colours(), (len(names), 3))
    colours[[name.casefold() == "background" for name in names]] = 38
    return colours


def hex_colours(names: Sequence[str]) -> list[str]:
    return [f"#{colour.tobytes().hex()}" for colour in palette(names)]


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
    tinted = Image.blend(image.convert("L").convert("RGB"), colours, _OPACITY)
    # The background stays as it is, which shows what was missed.
    behind = np.array([name.casefold() == "background" for name in names])[labels]
    return Image.composite(image.convert("RGB"), tinted, Image.fromarray(behind))


def by_area(labels: np.ndarray) -> list[int]:
    """The labels that occur, the commonest first."""
    areas = np.bincount(labels.ravel())
    return np.argsort(-areas, kind="stable")[: np.count_nonzero(areas)].tolist()


def side_by_side(panels: Mapping[str, Image.Image]) -> Image.Image:
    width, height = next(iter(panels.values())).size
    sheet = Image.new(
        "RGB", ((width + _GAP) * len(panels) - _GAP, height + _CAPTION_HEIGHT), "white"
    )
    for position, (caption, panel) in enumerate(panels.items()):
        left = position * (width + _GAP)
        sheet.paste(panel, (left, _CAPTION_HEIGHT))
        ImageDraw.Draw(sheet).text((left + 6, 5), caption, "black", font_for(caption, 20))
    return sheet


def legend_entries(
    picture: Image.Image, names: Sequence[str], shown: Sequence[int], size: int
) -> list[tuple[int, int, str, int | None]]:
    """Each entry's x, line, caption and label. A last one, with no label, counts those left out."""
    gap = size // 2
    lines = max(int(_MOST_LEGEND_HEIGHT * picture.height - gap) // (size + gap), 1)

    def length(caption: str) -> int:
        return size + 3 * gap + int(font_for(caption, size).getlength(caption))

    entries: list[tuple[int, int, str, int | None]] = []
    x, line = gap, 0
    for position, label in enumerate(shown):
        caption = " ".join(names[label].split())
        if len(caption) > _LONGEST_CAPTION:
            caption = caption[: _LONGEST_CAPTION - 1] + "…"
        if x > gap and x + length(caption) > picture.width and line + 1 < lines:
            x, line = gap, line + 1
        left_out = f"+{len(shown) - position} more"
        reserve = length(left_out) if line + 1 == lines and position + 1 < len(shown) else 0
        if entries and x + length(caption) + reserve > picture.width:
            return [*entries, (x, line, left_out, None)]
        entries.append((x, line, caption, label))
        x += length(caption)
    return entries


def with_legend(picture: Image.Image, names: Sequence[str], shown: Sequence[int]) -> Image.Image:
    """The picture above a legend of as many of the labels in `shown` as fit a small strip."""
    size = max(11, min(picture.width // 40, picture.height // 28))
    entries, colours, gap = legend_entries(picture, names, shown, size), palette(names), size // 2
    lines = entries[-1][1] + 1 if entries else 0
    canvas = Image.new("RGB", (picture.width, picture.height + gap + lines * (size + gap)), "white")
    canvas.paste(picture)
    draw = ImageDraw.Draw(canvas)
    for x, line, caption, label in entries:
        y = picture.height + gap + line * (size + gap)
        if label is not None:
            draw.rectangle((x, y, x + size, y + size), tuple(colours[label].tolist()))
            x += size + gap
        draw.text((x, y + size // 2), caption, "black", font_for(caption, size), anchor="lm")
    return canvas
