"""scikit-image's coins, and pictures of any number of copies of them."""

import numpy as np
import skimage.data
from PIL import Image, ImageDraw

_CENTRES = (155, 50, 22), (335, 44, 28), (347, 186, 30), (212, 194, 23), (46, 260, 27)


def coins():
    return Image.fromarray(skimage.data.coins()).convert("RGB")


def rows_of_coins(count, side=600):
    """They touch."""
    random, source = np.random.default_rng(0), coins()
    picture = Image.fromarray(random.normal(50, 4, (side, side)).astype(np.uint8)).convert("RGB")
    width, start = int(0.8 * side / count), side // 10
    ImageDraw.Draw(disc := Image.new("L", (width, width))).ellipse(
        (0, 0, width - 1, width - 1), 255
    )
    for row, column in np.ndindex(count, count):
        x, y, radius = _CENTRES[random.integers(len(_CENTRES))]
        coin = source.crop((x - radius, y - radius, x + radius, y + radius)).resize(disc.size)
        picture.paste(
            coin.rotate(random.integers(360)), (start + column * width, start + row * width), disc
        )
    return picture
