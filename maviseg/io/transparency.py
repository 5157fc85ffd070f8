"""What a transparent picture is laid over, for the models to see."""

import numpy as np
from PIL import Image

WHITE, GREY = (255, 255, 255), (96, 96, 96)
_PALE = 224  # in every channel
_MOST_PALE = 0.1
_JUDGED_SIDE = 512


def _fades_into_white(rgba: Image.Image) -> bool:
    """Whether much of its outline is pale, and not just in a thin fringe."""
    pixels = np.asarray(rgba.reduce(-(-max(rgba.size) // _JUDGED_SIDE)))
    opacity, pale = pixels[..., 3].astype(np.int32), pixels[..., :3].min(2) >= _PALE
    around = np.pad(opacity, 1, "edge")
    beside = around[:-2, 1:-1], around[2:, 1:-1], around[1:-1, :-2], around[1:-1, 2:]
    outline = opacity - np.minimum.reduce([opacity, *beside])
    return all(each[pale].sum() > _MOST_PALE * each.sum() for each in (outline, opacity))


def flattened(rgba: Image.Image) -> Image.Image:
    """Over white, or over a dark grey if white would hide its shape."""
    ground = Image.new("RGBA", rgba.size, GREY if _fades_into_white(rgba) else WHITE)
    return Image.alpha_composite(ground, rgba)
