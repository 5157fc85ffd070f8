"""A photograph as a model's input, and values moved from one model's grid to another's."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional


def pixel_tensor(image: Image.Image) -> Tensor:
    """1×3×H×W in [0, 1]."""
    return torch.from_numpy(np.array(image)).permute(2, 0, 1)[None].float() / 255


def normalised_pixels(
    image: Image.Image, size: tuple[int, int], statistics: Mapping[str, Sequence[float]]
) -> Tensor:
    """A vision transformer's input: a bicubic stretch, less the mean and over the deviation."""
    mean, std = (
        torch.tensor(statistics[key])[:, None, None] for key in ("image_mean", "image_std")
    )
    return (pixel_tensor(image.resize(size, Image.Resampling.BICUBIC)) - mean) / std


def resample(tokens: Tensor, grid: tuple[int, int], target: tuple[int, int]) -> Tensor:
    """N×c values on one grid, bilinearly on another."""
    if grid == target:
        return tokens
    planes = tokens.T.unflatten(1, grid)[None]
    return functional.interpolate(planes, target, mode="bilinear")[0].flatten(1).T
