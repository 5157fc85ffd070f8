"""A photograph as a model's input, and values moved from one model's grid to another's."""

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


def normalised_pixels(
    images: Sequence[Image.Image],
    size: tuple[int, int],
    statistics: Mapping[str, Sequence[float]],
    device: torch.device | str = "cpu",
) -> Tensor:
    """A vision transformer's input: a bicubic stretch, less the mean and over the deviation."""

    def stretched(image: Image.Image) -> np.ndarray:
        return np.asarray(image.resize(size, Image.Resampling.BICUBIC))

    with ThreadPoolExecutor() as pool:  # a stretch takes longer than a GPU's whole pass
        stacked = np.stack([*(pool.map if len(images) > 1 else map)(stretched, images)])
    numbers = torch.tensor([statistics["image_mean"], statistics["image_std"]], device=device)
    pixels = torch.from_numpy(stacked).to(device).permute(0, 3, 1, 2).float()
    return pixels.div_(255).sub_(numbers[0, :, None, None]).div_(numbers[1, :, None, None])


def resample(tokens: Tensor, grid: tuple[int, int], target: tuple[int, int]) -> Tensor:
    """N×c values on one grid, bilinearly on another."""
    if grid == target:
        return tokens
    planes = tokens.T.unflatten(1, grid)[None]
    return functional.interpolate(planes, target, mode="bilinear")[0].flatten(1).T
