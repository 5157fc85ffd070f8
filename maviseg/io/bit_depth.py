"""Bringing pictures of more than 8 bits a channel down to 8.

A file rarely says how much of its range is in use: cameras put 10, 12 or 14 bits in 16, and floats
run to 1 or to 255. So black and white are inferred from the values.
"""

import re
import sys
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from PIL import Image

_WHITES = (1, 255, 1023, 4095, 16383, 65535)
_PHOTOMETRIC, _WHITE_IS_ZERO = 262, 0
_MOST_SAMPLED = 2**20


def _extremes(values: np.ndarray) -> tuple[np.ndarray, float, float]:
    """A sample, and its range less the outermost thousandths, which passes over hot pixels."""
    sample = values.ravel()[:: values.size // _MOST_SAMPLED | 1]
    sample = sample[np.isfinite(sample)] if np.isfinite(sample).any() else np.zeros(1)
    low, high = map(float, np.quantile(sample, [0.001, 0.999], method="nearest"))
    return sample, low, high


def _range(values: np.ndarray) -> tuple[float, float]:
    """Black and white."""
    sample, low, high = _extremes(values)
    if low >= 0 and high > 1 and not (sample % 257).any():
        return 0, 65535  # 8 bits widened to 16, however dark
    if low < -0.1 * abs(high):  # signed data
        return low, max(high, low + 1e-30)
    white = next((white for white in _WHITES if high <= 1.1 * white), high)
    dark = 0 < high < white / 8
    # A pale picture that has only 8 bits' levels is pale by design.
    levels = (sample / step for step in (white / 255, (white + 1) / 256))
    eight_bits = any(np.abs(each - each.round()).max() < 1e-3 for each in levels)
    if 0 < high - low < white / 8 and (dark or not eight_bits):
        return low, high
    return 0, high if dark else max(white, high)


def _scaled(values: np.ndarray) -> np.ndarray:
    black, white = _range(values)
    levels = np.nan_to_num((values - np.float32(black)) * np.float32(255 / (white - black)))
    return levels.round().clip(0, 255).astype(np.uint8)


def _other_byte_order(arguments: Any) -> Any:
    if not isinstance(arguments, str):
        return (_other_byte_order(arguments[0]), *arguments[1:])
    big = arguments[-1] == "B" or (arguments[-1] == "N" and sys.byteorder == "big")
    return arguments[:-1] + "BL"[big]


def _has_deep_colour(image: Image.Image) -> bool:
    modes = [
        each[3][0] if isinstance(each[3], tuple) and each[3] else each[3]
        for each in getattr(image, "tile", [])
    ]
    return bool(modes) and all(re.fullmatch("RGB[AX]?;16[BLN]", str(mode)) for mode in modes)


def _low_bytes(file: IO[bytes]) -> Image.Image:
    """Pillow keeps only the high bytes of 16-bit colour. Swapped, those are the low ones."""
    image = Image.open(file)
    image.tile = [tile._replace(args=_other_byte_order(tile.args)) for tile in image.tile]
    return image


def to_eight_bits(
    image: Image.Image, file: IO[bytes] | None, turn: Callable[[Image.Image], Any]
) -> Image.Image:
    """Also applies `turn`. `file` is what the picture was just opened from, if anything."""
    deep_colour = _has_deep_colour(image)
    inverted = getattr(image, "tag_v2", {}).get(_PHOTOMETRIC) == _WHITE_IS_ZERO
    image = turn(image)
    if image.mode == "F" or image.mode.startswith("I"):
        levels = _scaled(np.asarray(image, dtype=np.float32))
        return Image.fromarray(255 - levels if inverted else levels)
    if deep_colour and file:
        pixels = np.array(image)
        colours = pixels[..., :3]
        _, low, high = _extremes(colours)
        if high < 64 or high - low <= 32:  # the high bytes alone would lose most of it
            colours[...] = _scaled(
                colours * np.float32(256) + np.asarray(turn(_low_bytes(file)))[..., :3]
            )
            return Image.fromarray(pixels)
    return image
