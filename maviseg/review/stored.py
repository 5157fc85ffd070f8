"""A sheet, to and from its set of files in a folder of masks."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from maviseg.core.objects import Objects
from maviseg.core.pieces import agreeing
from maviseg.core.specks import remove_specks
from maviseg.io import files, provenance
from maviseg.io.provenance import OBJECTS, REVIEW
from maviseg.masks import records
from maviseg.masks.mask import BACKGROUND, LabelMap, blaming, class_key
from maviseg.masks.own import OwnMasks, Record
from maviseg.masks.stored_objects import certainty_in, objects_bytes, read_objects
from maviseg.pipeline.segmentation import Segmentation
from maviseg.review.picture import Picture
from maviseg.review.sheet import Sheet, Start, classes_in
from maviseg.runs.outputs import Outputs

FORMAT, VERSION = "maviseg.review", 1
_OVERLAY_SIDE = 1024  # a larger one would take most of the time of every change


def is_ours(record: Record, ending: str) -> bool:
    path = record.beside(ending)
    return path.is_file() and provenance.vouches_for(record.content, path, ending)


def version_of(record: Record, own: OwnMasks) -> str:
    """Another whenever any program has changed the mask."""
    changed = [files.digest_of(path) for path in own.corrections(record)]
    return files.digest_of(json.dumps([record.content, changed]).encode())


def reduced(result: Segmentation, image: Image.Image) -> Segmentation:
    """To the size of this copy of its photograph, and without its objects."""
    rows, columns = (
        (2 * np.arange(small) + 1) * whole // (2 * small)
        for small, whole in zip(image.size[::-1], result.labels.shape, strict=True)
    )
    same = result.labels.shape == image.size[::-1]
    labels = result.labels if same else result.labels[np.ix_(rows, columns)]
    return replace(result, labels=labels, image=image, _apart=result._apart if same else None)


def outputs_of(sheet: Sheet, picture: Picture, names: Sequence[str], **review: Any) -> Outputs:
    """The sheet goes first, so that the rest can be made again after a kill."""
    result = sheet.result([*sheet.start.classes, *names])
    content = {"format": FORMAT, "version": VERSION, **sheet.model_dump(exclude_none=True)}
    extras = {REVIEW: json.dumps(content, separators=(",", ":")).encode() + b"\n"}
    if sheet.start.apart:
        extras[OBJECTS] = objects_bytes(result.objects)
    small = reduced(result, picture.reduced(_OVERLAY_SIDE).image)
    overlay = provenance.png_bytes(small.overlay(), "overlay")
    fields = {"certainty": sheet.start.certainty, "review": review}
    return Outputs.of(result, extras, picture.digests, overlay, **fields)


def _read_sheet(path: Path) -> Sheet:
    with blaming(path):
        if (content := records.read_json(path))["version"] > VERSION:
            raise ValueError(f"it has format version {content['version']}; upgrade maviseg")
        return Sheet.model_validate(content)


def _start_in_mask(record: Record, own: OwnMasks, pixels: str, apart: bool) -> Start:
    """As an export reads it: a model's mask loses its specks, and objects follow a painted one."""
    mask = own.mask_of(record)
    assert mask is not None
    with blaming(mask.title):
        # The app replaces the sheet first, so a mask that it was replacing is still the old one.
        unfinished = "replacing" in record.content and record.review
        found = record.read(record.mask) if unfinished else mask.read()
    assert isinstance(found, LabelMap)
    names, labels = list(found.names), found.labels
    if labels.min() < 0:
        names += [BACKGROUND] * (BACKGROUND not in map(class_key, names))
        labels = np.where(labels < 0, list(map(class_key, names)).index(BACKGROUND), labels)
    stored = mask.objects and mask.objects.is_file() and read_objects(mask.objects, labels.shape)
    if not isinstance(stored, Objects):
        labels = remove_specks(labels) if mask.author == "model" else labels
        stored = Objects(labels.shape, ()) if apart else None
    rows = record.content.get("certainty", ())
    if stored is None:
        return Start.holding(classes_in(labels, names), labels.shape, names, pixels, False, rows)
    things = agreeing(stored, labels, names, certainty_in(rows) if rows else None)
    return Start.holding(things, labels.shape, names, pixels, True, rows)


def sheet_of(record: Record, own: OwnMasks, picture: Picture, apart: bool) -> Sheet | None:
    """None if it has lost its mask. With `apart`, one without objects gets its pieces as those."""
    corrections = own.corrections(record)
    if is_ours(record, REVIEW) and not corrections:
        sheet = _read_sheet(record.beside(REVIEW))
        if sheet.start.apart or not apart or sheet.done or not record.mask.is_file():
            return sheet
    if not (corrections or record.mask.is_file()):
        return None
    start = _start_in_mask(record, own, picture.pixels, apart)
    return Sheet(start=start, done=bool(record.done))
