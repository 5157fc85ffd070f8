"""A picture's pixels for the read-out, with no copy of a frame as decoders give it."""

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from maviseg.common.arrays import share_numpy
from maviseg.io import images

_OPAQUE_WORD = 0xFF000000


def _has_alpha(pixels: np.ndarray | Tensor) -> bool:
    if pixels.ndim not in (3, 4) or pixels.shape[-1] != 4:
        return False
    if isinstance(pixels, Tensor):
        return pixels.dtype == torch.uint8 and pixels.shape[-3] != 3
    return pixels.dtype == np.uint8 and (pixels.ndim == 3 or pixels.shape[-3] != 3)


def _is_opaque(rgba: np.ndarray | Tensor) -> bool:
    pixels = rgba.numpy() if isinstance(rgba, Tensor) and rgba.is_cpu else rgba
    if isinstance(pixels, np.ndarray) and pixels.strides[-1] == 1:
        return pixels.view("<u4").min() >= _OPAQUE_WORD  # many times as quick as every fourth byte
    return bool(pixels[..., 3].min() == 255)


def _flattened(rgba: np.ndarray | Tensor) -> np.ndarray:
    if rgba.ndim == 4:
        return np.stack([_flattened(frame) for frame in rgba])
    return np.asarray(images.read_image(rgba.cpu().numpy() if isinstance(rgba, Tensor) else rgba))


def pixels_of(image: images.ImageLike, colours_matter: bool = True) -> Tensor:
    """H×W×3 or B×H×W×3 uint8. Red and blue may be swapped, which the filter can't tell."""
    if isinstance(image, (list, tuple)):
        raise ValueError("image must be one photograph or one array of frames, not a list")
    if type(image) is Image.Image and image.mode == "RGB" and image.info.keys() <= {"dpi"}:
        images.require_size(*image.size)
        image = np.asarray(image)
    elif not isinstance(image, Tensor) and (not isinstance(image, np.ndarray) or image.ndim == 2):
        image = np.asarray(images.read_image(image))
    if _has_alpha(image):
        images.require_size(image.shape[-2], image.shape[-3])
        image = _flattened(image) if colours_matter and not _is_opaque(image) else image[..., :3]
    if isinstance(image, Tensor):
        return images.channels_last(image, batch=True)
    pixels = images.channels_last(image, batch=True)
    return share_numpy(pixels[..., ::-1] if pixels.strides[-1] < 0 else pixels)
