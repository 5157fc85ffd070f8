"""A set of masks that have been checked, with one list of classes for all of them."""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from maviseg.io import images
from maviseg.masks import finding, pairing
from maviseg.masks.legend import Legend
from maviseg.masks.mask import (
    BACKGROUND,
    UNPAINTED,
    VOID,
    Mask,
    MaskError,
    class_key,
    class_name,
    is_void,
    relabelled,
    some_of,
)

# Less than this, and what is unpainted is the gaps in a fully labelled scene, not a background.
_LEAST_BACKGROUND = 0.15
_MOST_PROBLEMS = 20
# From the stored pixels to the upright ones, for the EXIF orientations that swap the sides.
_TURNS = {
    5: np.transpose,
    6: lambda labels: np.rot90(labels, -1),
    7: lambda labels: np.rot90(labels, 2).T,
    8: np.rot90,
}


def upright(labels: np.ndarray, mask: Mask, size: tuple[int, int], path: Path | None) -> np.ndarray:
    """For a photograph of this width and height. Some tools draw on it as it is stored."""
    if labels.shape == size[::-1]:
        return labels
    if labels.shape == size and path is not None:
        with Image.open(path) as stored:
            if turn := _TURNS.get(images.orientation_of(stored)):
                return turn(labels)  # type: ignore[operator]
    raise MaskError(
        f"{mask.title} is {labels.shape[1]}×{labels.shape[0]}, but {path or 'its photograph'} is "
        f"{size[0]}×{size[1]}"
    )


class Truth:
    """Reads every mask once, so that all that is wrong with them is said before any work.

    `background` says whether unpainted pixels are a class. By default their amount decides.
    """

    def __init__(
        self,
        masks: Mapping[Mask, Path | None],
        legend: Legend,
        background: bool | None = None,
    ) -> None:
        self._photographs, self.legend = masks, legend
        self._names = {class_key(name): class_name(name) for name in legend.names}
        self._areas, self._unpainted, self._pixels = Counter[str](), 0, 0
        self._first_seen: dict[str, Mask] = {}
        problems = []
        for mask in masks:
            try:
                self._survey(mask)
            except (MaskError, images.UnreadableImageError) as error:
                problems.append(str(error))
        if more := problems[_MOST_PROBLEMS:]:
            problems[_MOST_PROBLEMS:] = [f"and {len(more):,} more"]
        if problems:
            raise ValueError("\n".join(problems))
        self._settle_classes(background)

    def _survey(self, mask: Mask) -> None:
        labels, names = mask.read()
        if (path := self._photographs[mask]) is not None:
            upright(labels, mask, images.upright_size(path), path)
        unpainted, _, *areas = np.bincount(labels.ravel() - UNPAINTED, minlength=len(names) + 2)
        self._unpainted, self._pixels = self._unpainted + unpainted, self._pixels + labels.size
        for name, area in zip(names, areas, strict=True):
            if not name.strip():
                raise MaskError(f"{mask.title} has a class with no name")
            self._names.setdefault(key := class_key(name), class_name(name))
            self._areas[key] += int(area)
            if area:
                self._first_seen.setdefault(key, mask)

    def _settle_classes(self, background: bool | None) -> None:
        listed = set(map(class_key, self.legend.names)) or self._names.keys()
        keys = [key for key in self._names if not is_void(key)]
        others = [key for key in keys if key not in listed and key != BACKGROUND]
        keys = [key for key in keys if key in listed]
        rest = self._unpainted + sum(self._areas[key] for key in others)
        if background is None:
            background = bool(
                BACKGROUND in keys
                or self._areas[BACKGROUND]
                or len(keys) == 1
                or rest >= _LEAST_BACKGROUND * self._pixels
            )
            if rest and not background:
                warnings.warn(
                    f"{rest / self._pixels:.1%} of the masks is in no class, and is left out as "
                    "void. If that is the background, pass --background",
                    stacklevel=1,
                )
        if not background:
            keys = [key for key in keys if key != BACKGROUND]
        elif BACKGROUND not in keys:
            keys.insert(0, BACKGROUND)
        self._labels = {key: label for label, key in enumerate(keys)}
        self.classes = tuple(self._names.get(key, key) for key in keys)
        self._areas[BACKGROUND] += rest
        self._warn_of_others(others)
        self._warn_of_empty_classes()

    def _warn_of_others(self, others: Sequence[str]) -> None:
        fate = BACKGROUND if BACKGROUND in self._labels else "void"
        if strays := [
            f"{self._names[k]} in {self._first_seen[k].title}" for k in others if self._areas[k]
        ]:
            warnings.warn(
                f"taken for {fate}, since {self.legend.title} lacks them: {some_of(strays)}",
                stacklevel=1,
            )

    def _warn_of_empty_classes(self) -> None:
        where = some_of(dict.fromkeys((*m.files, m.title)[0] for m in self._photographs))
        empty = [name for name in self.classes if not self._areas[class_key(name)]]
        if len(empty) == len(self.classes):
            raise ValueError(f"no class has any pixels in {where}")
        if empty:
            source = f" of {self.legend.title}" if self.legend.words else ""
            message = f"these classes{source} have no pixels in {where}: {', '.join(empty)}"
            warnings.warn(message, stacklevel=1)

    def labels(self, mask: Mask, size: tuple[int, int] | None = None) -> np.ndarray:
        """Indices of `classes`, or VOID. A photograph that isn't a file must give its size."""
        found, names = mask.read()
        rest = self._labels.get(BACKGROUND, VOID)
        numbers = (VOID if is_void(n) else self._labels.get(class_key(n), rest) for n in names)
        labels, path = relabelled(found, numbers, rest), self._photographs[mask]
        size = images.upright_size(path) if size is None and path else size
        return labels if size is None else upright(labels, mask, size, path)


def labelled_photographs(
    photographs: Iterable[Path], masks: Path, legend: Legend, background: bool | None
) -> tuple[dict[Path, Mask], Truth]:
    """From photographs or folders of them, and a folder or a file of masks."""
    legend = legend.with_background() if background else legend
    paths = pairing.photographs_among(photographs, masks)
    pairs = pairing.pair(paths, finding.find_masks(masks, legend, paths))
    return pairs, Truth({mask: path for path, mask in pairs.items()}, legend, background)


def labelled_in_turn(
    paths: Sequence[Path | None], items: Sequence[object], legend: Legend, background: bool | None
) -> tuple[list[Mask], Truth]:
    """From a mask for each photograph. Those that aren't files have no path."""
    if len(paths) != len(items):
        raise ValueError(f"there are {len(paths)} pictures, but {len(items)} masks")
    legend = legend.with_background() if background else legend
    masks = finding.masks_in_memory(items, legend)
    return masks, Truth(dict(zip(masks, paths, strict=True)), legend, background)
