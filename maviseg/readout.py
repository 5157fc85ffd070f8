"""From scores on the token grid to a label for every pixel."""

import torch
from torch import Tensor
from torch.nn import functional

Size = tuple[int, int]  # width, height


def upsample(plane: Tensor, size: Size) -> Tensor:
    return functional.interpolate(plane[None, None], size[::-1], mode="bilinear")[0, 0]


def _contenders(planes: Tensor) -> list[int]:
    """The classes that could win somewhere: between four tokens a score stays within theirs."""
    padded = functional.pad(planes[None], (1, 1, 1, 1), mode="replicate")[0]
    highest = functional.max_pool2d(padded, 2, stride=1)
    lowest = -functional.max_pool2d(-padded, 2, stride=1)
    return (highest >= lowest.amax(0)).flatten(1).any(1).nonzero()[:, 0].tolist()


def bilinear_labels(scores: Tensor, size: Size) -> Tensor:
    """The argmax of rows × columns × classes scores after upsampling, one class at a time."""
    planes = scores.permute(2, 0, 1).contiguous()
    best = planes.new_full(size[::-1], -torch.inf)
    labels = torch.zeros_like(best, dtype=torch.int32)
    for label in _contenders(planes):
        plane = upsample(planes[label], size)
        labels.masked_fill_(plane > best, label)
        torch.maximum(best, plane, out=best)
    return labels


def token_of_each_pixel(grid: tuple[int, int], size: Size) -> Tensor:
    """Row-major numbers of the tokens that hold the pixels' centres: nearest upsampling."""
    rows, columns = (
        (2 * torch.arange(pixels) + 1) * tokens // (2 * pixels)
        for tokens, pixels in zip(grid, size[::-1], strict=True)
    )
    return rows[:, None] * grid[1] + columns
