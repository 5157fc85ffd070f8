"""From scores on the token grid to a label for every pixel."""

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from maviseg.backends import checks, operators
from maviseg.backends.arrays import Array, as_tensor, like, share_numpy
from maviseg.io import images

Size = tuple[int, int]  # width, height


def upsample_labels(
    scores: Array,
    image: images.ImageLike,
    edges: bool = True,
    *,
    backend: str = "auto",
    check_finite: bool = True,
) -> Array:
    """A label for each pixel of a photograph, without ever holding K full-size planes.

    Args:
        scores: (K, h, w), on a grid that covers the photograph. Their scale makes no difference.
        image: a path, a PIL image, a uint8 array, or an H×W×3 or 3×H×W uint8 tensor on any device.
        edges: follow the photograph's edges. Without, it is the argmax after bilinear upsampling.
        backend: "auto", "cpu", "triton" or "torch". A named backend runs or raises.
        check_finite: refuse NaN and infinity, but for a class that is -inf throughout.

    Returns:
        H×W int32 labels, of the same kind and device as `scores`.
    """
    planes = as_tensor("scores", scores)
    if planes.ndim != 3:
        raise ValueError(f"scores must be K×h×w, for one image, not {tuple(planes.shape)}")
    pixels = _pixels(image)
    height, width = pixels.shape[:2]
    guide = pixels if edges else None
    return like(scores, label_pixels(planes, (width, height), guide, backend, check_finite))


def _pixels(image: images.ImageLike) -> Tensor:
    """H×W×3 uint8, with no copy of an array that is that already."""
    if isinstance(image, Tensor):
        return images.channels_last(image)
    if type(image) is Image.Image and image.mode == "RGB" and not image.info:
        image = np.asarray(image)
    plain = isinstance(image, np.ndarray) and image.dtype == np.uint8 and image.shape[2:] == (3,)
    return share_numpy(np.asarray(image if plain else images.read_image(image)))


def label_pixels(
    planes: Tensor,
    size: Size,
    guide: images.ImageLike | None = None,
    backend: str = "auto",
    check_finite: bool = True,
) -> Tensor:
    """`upsample_labels` where there may be no photograph: without a `guide` it is bilinear."""
    concepts, rows, columns = planes.shape
    checks.require_size("scores", rows * columns, concepts, "concepts")
    if not 0 < size[0] * size[1] <= images.MAX_PIXELS:
        raise ValueError(f"image is {size[0]}×{size[1]}; the limit is {images.MAX_PIXELS:,} pixels")
    pixels = None if guide is None else _pixels(guide).to(planes.device)
    return operators.upsample_labels(planes, pixels, size[1], size[0], backend, check_finite)


def token_of_each_pixel(grid: tuple[int, int], size: Size) -> Tensor:
    """Row-major numbers of the tokens that hold the pixels' centres: nearest upsampling."""
    rows, columns = (
        (2 * torch.arange(pixels) + 1) * tokens // (2 * pixels)
        for tokens, pixels in zip(grid, size[::-1], strict=True)
    )
    return rows[:, None] * grid[1] + columns
