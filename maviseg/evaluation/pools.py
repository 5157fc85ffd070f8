"""Choosing the images to harvest from, none of which may be under evaluation."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from maviseg.harvesting.job import choose_pool

_SIDE = 16
# Grey levels, as a root mean square over a thumbnail. Saving again or resizing moves it by one or
# two, and two different photographs lie tens apart.
_SAME_PICTURE = 3.0


def _thumbnail(path: Path) -> np.ndarray:
    """NaN, which equals nothing, for a file that can't be read. It is reported when it is used."""
    try:
        with Image.open(path) as image:
            image.draft("RGB", (8 * _SIDE, 8 * _SIDE))
            small = image.convert("RGB").resize((_SIDE, _SIDE), Image.Resampling.BILINEAR)
        return np.asarray(small, np.float32).ravel()
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        return np.full(3 * _SIDE**2, np.nan, np.float32)


class Evaluated:
    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = {path.resolve() for path in paths}
        self._thumbnails = np.stack([_thumbnail(path) for path in paths])

    def _holds(self, path: Path) -> bool:
        squares = np.square(self._thumbnails - _thumbnail(path)).mean(1)
        return bool((squares < _SAME_PICTURE**2).any())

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
