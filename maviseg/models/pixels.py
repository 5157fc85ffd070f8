"""A photograph as a model's input, and values moved from one model's grid to another's."""

import operator
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional


def pixel_tensor(image: Image.Image) -> Tensor:
    """1×3×H×W in [0, 1]."""
    return torch.from_numpy(np.array(image)).permute(2, 0, 1)[None].float() / 255


def stretched(images: Sequence[Image.Image], size: tuple[int, int]) -> list[Image.Image]:
    """Side by side, since each takes longer than a GPU's whole pass."""
    stretch = operator.methodcaller("resize", size, Image.Resampling.BICUBIC)
    with ThreadPoolExecutor() as pool:
        return list((pool.map if len(images) > 1 else map)(stretch, images))


def normalised_pixels(
    images: Sequence[Image.Image],
    size: tuple[int, int],
    statistics: Mapping[str, Sequence[float]],
    device: torch.device | str = "cpu",
) -> Tensor:
    """A vision transformer's input: a bicubic stretch, less the mean and over the deviation."""
    stacked = np.stack(list(map(np.asarray, stretched(images, size))))
    numbers = torch.tensor([statistics["image_mean"], statistics["image_std"]], device=device)
    pixels = torch.from_numpy(stacked).to(device).permute(0, 3, 1, 2).float()
    return pixels.div_(255).sub_(numbers[0, :, None, None]).div_(numbers[1, :, None, None])


def resample(tokens: Tensor, grid: tuple[int, int], target: tuple[int, int]) -> Tensor:
    """N×c values on one grid, bilinearly on another."""
    if grid == target:
        return tokens
    planes = tokens.T.unflatten(1, grid)[None]
    return functional.interpolate(planes, target, mode="bilinear")[0].flatten(1).T
