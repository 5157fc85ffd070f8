"""`maviseg.harvest`: a bank from any pool of pictures, by words or by their masks."""

import functools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from maviseg.capture.capture import Capture, stored_view
from maviseg.core.prototypes import PrototypeBank
from maviseg.harvesting.labelled import bank_of_pictures
from maviseg.harvesting.tokens import FRACTION, TEMPERATURE, bank_of_image, harvest_settings
from maviseg.io import files, folders, images
from maviseg.masks.legend import Legend
from maviseg.masks.truth import labelled_in_turn, labelled_photographs
from maviseg.pipeline.prepared import PreparedImage, first_view
from maviseg.pipeline.view import View
from maviseg.segmenter import Segmenter, feature_view


def _path(item: Any) -> Path | None:
    return Path(item) if isinstance(item, str | os.PathLike) else None


def _from_masks(
    pool: Any, masks: Any, segmenter: Segmenter, legend: Legend, background: bool | None
) -> PrototypeBank:
    def view_of(item: Any) -> View:
        if isinstance(item, Capture):
            return stored_view(item, None)
        if isinstance(item, PreparedImage):
            return first_view(item)
        return feature_view(segmenter, images.read_image(item))

    if not (items := [pool] if _path(pool) else list(pool)):
        raise ValueError("pool is empty")
    paths = list(map(_path, items))
    if (source := _path(masks)) is None:
        if any(path and path.is_dir() for path in paths):
            raise ValueError(
                "a list of masks needs a list of pictures in the same order, not a folder"
            )
        found, truth = labelled_in_turn(paths, list(masks), legend, background)
    elif all(paths):
        pairs, truth = labelled_photographs(filter(None, paths), source, legend, background)
        items, found = list(pairs), list(pairs.values())
    else:
        raise ValueError("only files can be paired with masks by name; give a list of masks")
    return bank_of_pictures(zip(map(view_of, items), found, strict=True), truth)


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
        return _from_masks(pool, masks, segmenter or Segmenter(), Legend.of(concepts), background)
    items: Iterable[Any] = folders.find_images([pool]) if _path(pool) else pool

    def bank_of(item: Any) -> PrototypeBank:
        if not isinstance(item, Capture):
            if segmenter is None:
                raise ValueError("segmenter is missing: it is needed to capture the pool's images")
            item = segmenter.capture(item, concepts, background=background)
        return bank_of_image(item, fraction, temperature)

    banks = map(bank_of, items)
    if (first := next(banks, None)) is None:
        raise ValueError("pool is empty")
    return functools.reduce(PrototypeBank.merge, banks, first)
