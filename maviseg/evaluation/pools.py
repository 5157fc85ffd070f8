"""Choosing the images to harvest from, none of which may be under evaluation."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from maviseg.evaluation.benchmarks import Benchmark
from maviseg.evaluation.layouts import LAYOUTS, folders_below
from maviseg.harvesting.job import choose_pool
from maviseg.io import folders

_ANNOTATION_FOLDERS = (
    r"Segmentation(Class|Object)\w*|annotations\w*|gt(Fine|Coarse)\w*|stuffthingmaps\w*"
)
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


class Evaluated:
    """The images under evaluation."""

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


def without_annotations(found: Sequence[Path], tops: Sequence[Path]) -> list[Path]:
    """Less what lies in the folders where datasets keep their annotations, below these tops."""

    def annotation(path: Path) -> bool:
        inside = [
            part for top in tops if top in path.parents for part in path.relative_to(top).parts[:-1]
        ]
        return any(re.fullmatch(_ANNOTATION_FOLDERS, part, re.IGNORECASE) for part in inside)

    kept = [path for path in found if not annotation(path)]
    if len(kept) < len(found):
        warnings.warn(
            f"left out {len(found) - len(kept):,} pictures in folders of annotations", stacklevel=2
        )
    return kept


def training_photographs(root: Path, benchmark: Benchmark) -> list[Path]:
    """The training list of a dataset in or just below `root`; failing one, its photographs."""
    readers = [LAYOUTS[benchmark.name][0], *(reader for reader, _ in LAYOUTS.values())]
    for places in ([root.resolve()], folders_below(root.resolve())):
        found = {}
        for folder in places:
            known = [
                each
                for reader in readers
                if (each := reader(folder)).samples or each.training_images()
            ]
            if known:
                found[folder] = known[0]
        if len(found) > 1:  # as VOC2010 beside VOC2012: the benchmark's own is meant
            found = {
                folder: each for folder, each in found.items() if readers[0](folder).samples
            } or found
        if len(found) > 1:
            raise ValueError(
                f"the pool {root} could mean {' or '.join(map(str, sorted(found)))}; give one"
            )
        for folder, dataset in found.items():
            if not (listed := dataset.training_images()):
                raise ValueError(
                    f"the pool {folder} is a dataset without its training images; "
                    "give a folder of photographs"
                )
            return listed
    return without_annotations(folders.find_images([root]), [root])
