"""`maviseg.harvest`: a bank from any pool of pictures, by words or by their masks."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from maviseg.capture.capture import Capture
from maviseg.common.defaults import FRACTION, TEMPERATURE
from maviseg.core.prototypes import PrototypeBank
from maviseg.harvesting.by_masks import harvest_by_masks
from maviseg.harvesting.by_words import Recipe, harvest_by_words, harvest_settings
from maviseg.io import files, folders, images
from maviseg.masks.class_list import ClassList
from maviseg.masks.truth import labelled_in_turn, labelled_photographs
from maviseg.pipeline.prepared import PreparedImage
from maviseg.segmenter import Segmenter


def _path(item: Any) -> Path | None:
    return Path(item) if isinstance(item, str | os.PathLike) else None


def _from_masks(
    pool: Any, masks: Any, segmenter: Segmenter, class_list: ClassList, background: bool | None
) -> PrototypeBank:
    def opened(item: Any) -> PreparedImage:
        if isinstance(item, PreparedImage):
            return item
        if isinstance(item, Capture):
            return item.open()
        return segmenter.open(images.read_photograph(item))

    if not (items := [pool] if _path(pool) else list(pool)):
        raise ValueError("pool is empty")
    paths = list(map(_path, items))
    if (source := _path(masks)) is None:
        if any(path and path.is_dir() for path in paths):
            raise ValueError(
                "a list of masks needs a list of pictures in the same order, not a folder"
            )
        found, truth = labelled_in_turn(paths, list(masks), class_list, background)
    elif all(paths):
        pairs, truth = labelled_photographs(filter(None, paths), source, class_list, background)
        items, found = list(pairs), list(pairs.values())
    else:
        raise ValueError("only files can be paired with masks by name; give a list of masks")
    return harvest_by_masks(zip(map(opened, items), found, strict=True), truth)


def harvest(
    pool: Any,
    segmenter: Segmenter | None = None,
    concepts: Any = None,
    *,
    masks: files.PathLike | Sequence[Any] | None = None,
    background: bool | None = None,
    fraction: float = FRACTION,
    temperature: float = TEMPERATURE,
) -> PrototypeBank:
    """Build a bank from pictures, by words or by their masks, holding one at a time.

    Args:
        pool: a folder, or any iterable of images or of `Capture`s; with masks, also of
            `PreparedImage`s.
        segmenter: captures the images; not needed for captures. With masks, DINOv2 by default.
        concepts, background: as in a call of the segmenter. With masks, `concepts` names their
            numbers in order, and may also be {name: colour}, or the `Path` of a class list.
        masks: a folder or a COCO file; or for each picture of the pool a path, a PIL image, an
            array or a `Segmentation`.
        fraction: r, the share of each image's tokens taken for each word.
        temperature: T of the softmax over words that ranks them.
    """
    harvest_settings(fraction, temperature)
    if masks is not None:
        if (fraction, temperature) != (FRACTION, TEMPERATURE):
            raise ValueError(
                "fraction and temperature are for words: masks choose their own tokens"
            )
        return _from_masks(
            pool, masks, segmenter or Segmenter(), ClassList.of(concepts), background
        )
    items: Iterable[Any] = folders.find_images([pool]) if _path(pool) else pool

    def capture_of(item: Any) -> Capture:
        if isinstance(item, Capture):
            return item
        if segmenter is None:
            raise ValueError("segmenter is missing: it is needed to capture the pool's images")
        return segmenter.capture(item, concepts, background=background)

    if not (bank := harvest_by_words(map(capture_of, items), Recipe(fraction, temperature))):
        raise ValueError("pool is empty")
    return bank
