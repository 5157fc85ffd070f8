"""From scores on the token grid to a label, or to probabilities, for every pixel."""

import warnings
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maviseg.backends import operators, sampling
from maviseg.common import checks, outputs
from maviseg.common.arrays import Array, as_tensor, like, require_array
from maviseg.core import axes
from maviseg.core.frames import pixels_of
from maviseg.io import images

Size = tuple[int, int]  # width, height


def upsample_labels(
    scores: Array,
    image: images.ImageLike | Size,
    edges: bool = True,
    *,
    logits: bool = False,
    box: Sequence[float] | None = None,
    backend: str = "auto",
    check_finite: bool = True,
    out: Array | None = None,
) -> Array:
    """A label for each pixel of a photograph, without ever holding K full-size planes.

    Args:
        scores: (K, h, w), or (B, K, h, w) for a batch.
        image: a path, a PIL image, or a uint8 array or tensor, H×W×3, H×W×4 or 3×H×W, with
            an axis in front for a batch. Without `edges`, its (width, height) will do.
        edges: follow the photograph's edges. Without, it is the argmax after bilinear upsampling.
        logits: the scores are log-probabilities, in nats, as a supervised model gives them. A pixel
            whose label leads by more than 3 keeps it. One plane is a sigmoid's logit, and gives
            0 and 1. Without `logits` the scores' scale makes no difference.
        box: (left, top, right, bottom), the part of the grid that the photograph covers, as
            fractions. For letterboxed or padded input. By default it covers all.
        backend: "auto", "cpu", "triton" or "torch". A named backend runs or raises.
        check_finite: refuse NaN, +inf, and a token at which every class is -inf.
        out: an array of any integer type to write the labels into, which is then returned.

    Returns:
        H×W or B×H×W int32 labels, of the same kind and device as `scores`.
    """
    arguments, pixels = _arguments(scores, image, edges, logits, box)
    if out is None:
        return like(scores, operators.upsample(*arguments, None, backend, check_finite))
    planes, size = arguments[0], arguments[2:4]
    shape, inputs = tuple(planes.shape[:-3]) + size, {"scores": planes, "image": pixels}
    target = outputs.for_labels(out, shape, planes.device, inputs, planes.shape[-3])
    operators.upsample(*arguments, None, backend, check_finite, out=target)
    return out


def upsample_probabilities(
    scores: Array,
    image: images.ImageLike | Size,
    edges: bool = True,
    *,
    classes: Sequence[int] | None = None,
    logits: bool = False,
    box: Sequence[float] | None = None,
    backend: str = "auto",
    check_finite: bool = True,
) -> Array:
    """Soft masks along the photograph's edges, from the arguments of `upsample_labels`.

    Over all classes they sum to 1, and their argmax is that function's result. So a sigmoid's one
    logit gives two planes, of which the second is the foreground.

    Args:
        classes: the numbers of the C planes to return, in order. By default all.

    Returns:
        C×H×W or B×C×H×W float32, of the same kind and device as `scores`.
    """
    arguments, _ = _arguments(scores, image, edges, logits, box)
    planes, _, height, width = arguments[:4]
    known = 2 if logits and planes.shape[-3] == 1 else planes.shape[-3]
    chosen = list(range(known)) if classes is None else _class_numbers(classes, known)
    if len(chosen) * height * width > checks.MAX_ELEMENTS:
        raise ValueError(
            f"{len(chosen):,} planes of {width}×{height} are past the limit of 2^32 entries an "
            "image; choose fewer with classes="
        )
    return like(scores, operators.upsample(*arguments, chosen, backend, check_finite))


def label_pixels(
    planes: Tensor,
    size: Size,
    guide: images.ImageLike | None = None,
    backend: str = "auto",
    check_finite: bool = True,
) -> Tensor:
    """`upsample_labels` where there may be no photograph: without a `guide` it is bilinear."""
    _require_grid(planes.shape, logits=False)
    images.require_size(*size)
    pixels = None if guide is None else pixels_of(guide).to(planes.device)
    return operators.upsample_labels(planes, pixels, size[1], size[0], backend, check_finite)


def token_of_each_pixel(grid: tuple[int, int], size: Size) -> Tensor:
    """Row-major numbers of the tokens that hold the pixels' centres: nearest upsampling."""
    rows, columns = (
        (2 * torch.arange(pixels) + 1) * tokens // (2 * pixels)
        for tokens, pixels in zip(grid, size[::-1], strict=True)
    )
    return rows[:, None] * grid[1] + columns


def _given_size(image: Sequence[Any], edges: bool, grid: Sequence[int]) -> Size:
    if edges:
        raise ValueError("a size has no edges to follow: give the picture itself, or edges=False")
    if isinstance(image, torch.Size) or len(image) != 2:
        raise ValueError(f"a size is (width, height), and not an array's shape, as {image} is")
    width, height = checks.require_pair("the size", image)
    images.require_size(width, height)
    if (width - height) * (grid[1] - grid[0]) < 0 and not torch.compiler.is_compiling():
        warnings.warn(
            f"a size is (width, height), and {tuple(image)} lies the other way from the scores' "
            f"grid of {grid[0]} rows and {grid[1]} columns",
            stacklevel=4,
        )
    return width, height


def _arguments(
    scores: Array, image: Any, edges: bool, logits: bool, box: Sequence[float] | None
) -> tuple[tuple[Tensor, Tensor | None, int, int, bool, list[float]], Tensor | None]:
    """The operator's first arguments, and any pixels. Sizes are checked before any copy."""
    shape = require_array("scores", scores).shape
    _require_grid(shape, logits)
    fractions, pixels = _box(box), None
    if isinstance(image, (tuple, list)) and image and isinstance(image[0], (int, Real)):
        width, height = _given_size(image, edges, shape[-2:])
    else:
        pixels = pixels_of(image, edges)
        height, width = pixels.shape[-3:-1]
        if shape[:-3] != pixels.shape[:-3]:
            raise ValueError(
                f"scores {tuple(shape)} and image {tuple(pixels.shape)} must be K×h×w and one "
                "photograph, or B×K×h×w and an array of B frames"
            )
    if box is None and axes.has_channels_last(shape, (height, width)):
        raise axes.channels_last_error("scores", shape, "pass box=(0, 0, 1, 1)")
    planes = as_tensor("scores", scores)
    guide = pixels.to(planes.device) if edges and pixels is not None else None
    return (planes, guide, height, width, bool(logits), fractions), pixels


def _require_grid(shape: Sequence[int], logits: bool) -> None:
    if len(shape) not in (3, 4):
        raise ValueError(f"scores must be K×h×w, or B×K×h×w for a batch, not {tuple(shape)}")
    concepts, rows, columns = shape[-3:]
    if not logits and rows * columns > checks.MAX_TOKENS:
        raise ValueError(
            f"scores has {rows * columns:,} tokens, past the limit of {checks.MAX_TOKENS:,}. "
            "With logits=True they may be as large as the photograph"
        )
    checks.require_size("scores", rows * columns, concepts, "concepts", images.MAX_PIXELS)
    if rows > sampling.MAX_SIDE or columns > sampling.MAX_SIDE:
        raise ValueError(f"scores is {rows}×{columns}, past the limit of 2^22 a side")


def _listed(values: Any) -> Any:
    return values.tolist() if isinstance(values, (np.ndarray, Tensor)) else values


def _box(box: Sequence[float] | None) -> list[float]:
    edges = sampling.WHOLE_GRID if box is None else _listed(box)
    four = isinstance(edges, Sequence) and len(edges) == 4
    near = four and all(
        isinstance(edge, (float, Real)) and -sampling.SNAP <= float(edge) <= 1 + sampling.SNAP
        for edge in edges
    )
    inside = [min(max(float(edge), 0.0), 1.0) for edge in edges] if near else []
    if not (inside and inside[0] < inside[2] and inside[1] < inside[3]):
        raise ValueError(
            "box must be (left, top, right, bottom), as fractions of the grid from 0 to 1, with "
            f"left < right and top < bottom, not {box!r}"
        )
    return inside


def _class_numbers(classes: Sequence[int], known: int) -> list[int]:
    numbers = _listed(classes)
    if not isinstance(numbers, Sequence) or not numbers:
        raise ValueError(f"classes must list some planes' numbers, as in [1], not {classes!r}")
    return [checks.require_integer("a number in classes", k, 0, known - 1) for k in numbers]
