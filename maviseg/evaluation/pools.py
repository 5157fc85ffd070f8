"""Choosing the images to harvest from, none of which may be under evaluation."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from maviseg.evaluation import datasets, experiments
from maviseg.evaluation.request import Request
from maviseg.harvesting.job import choose_pool

_SIDE = 16
# Grey levels, as a root mean square over a thumbnail. Saving again or smooth resizing moves it by
# one or two. Dropping pixels adds noise that grows as the copy shrinks, to 16 at a width of 64. In
# the VOC sample no two photographs are within 22.
_SAME_PICTURE, _SAMPLING_NOISE, _MOST_TOLERATED = 3.0, 900, 18.0


def _thumbnail(path: Path) -> tuple[np.ndarray, int]:
    """With the picture's area. NaN, which equals nothing, if it can't be read."""
    try:
        with Image.open(path) as image:
            area = image.width * image.height
            image.draft("RGB", (8 * _SIDE, 8 * _SIDE))
            small = image.convert("RGB").resize((_SIDE, _SIDE), Image.Resampling.BILINEAR)
        return np.asarray(small, np.float32).ravel(), area
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return np.full(3 * _SIDE**2, np.nan, np.float32), 1  # it is reported when it is used


class _Evaluated:
    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = {path.resolve() for path in paths}
        self._thumbnails, self._areas = map(np.array, zip(*map(_thumbnail, paths), strict=True))

    def _holds(self, path: Path) -> bool:
        thumbnail, area = _thumbnail(path)
        distances = np.sqrt(np.square(self._thumbnails - thumbnail).mean(1))
        noise = _SAMPLING_NOISE * np.sqrt(np.abs(1 / area - 1 / self._areas))
        return bool((distances < np.minimum(_SAME_PICTURE + noise, _MOST_TOLERATED)).any())

    def pool_from(self, paths: Sequence[Path], size: int) -> list[Path]:
        """A seeded sample of those that are neither under evaluation nor a copy of one that is."""
        others = [path for path in paths if path.resolve() not in self._paths]
        pool: list[Path] = []
        copies: list[Path] = []
        for path in choose_pool(others, len(others)):
            if len(pool) < size:
                (copies if self._holds(path) else pool).append(path)
        if copies:
            warnings.warn(
                f"left {len(copies)} copies of evaluated images out of the pool, "
                f"such as {copies[0]}",
                stacklevel=2,
            )
        if not pool:
            raise ValueError(
                "there are no training images to harvest a bank from; "
                "give --pool FOLDER or --bank FILE"
            )
        return pool


def pools_of(request: Request, swept: bool) -> tuple[list[Path], dict[str, list[Path]]]:
    """The run's own pool, unless it was given a bank, and each one that it transfers from."""
    evaluated = _Evaluated([sample.image for sample in request.dataset.samples])

    def pool_in(folder: Path | None, size: int) -> list[Path]:
        if folder is None:
            return evaluated.pool_from(request.dataset.training_images(), size)
        return evaluated.pool_from(datasets.training_photographs(folder, request.benchmark), size)

    others = {path.resolve().name: pool_in(path, request.pool_size) for path in request.transfer}
    if len(others.keys() - {"none", "own"}) < len(request.transfer):
        raise ValueError("--transfer needs folders with different names, other than none and own")
    most = max(request.pool_size, *experiments.POOL_SIZES) if swept else request.pool_size
    return pool_in(request.pool, most) if request.bank is None else [], others
