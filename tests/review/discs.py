"""Folders of photographs of discs, with stored masks."""

from pathlib import Path

import numpy as np

import maviseg
from maviseg.core.objects import Object, Objects
from maviseg.io import provenance
from maviseg.io.ownership import Owner
from maviseg.masks.stored_objects import objects_bytes
from maviseg.review.picture import Picture
from maviseg.runs.mask_folder import MaskFolder
from maviseg.runs.outputs import Outputs
from tests.objects import discs

NAMES = "background", "dog", "cat"
RIGHT = "dog", "dog", "cat"


def discs_of(number):
    return [(x + number, y + 2 * number, radius) for x, y, radius in discs.DISCS]


def centre(disc, number=0):
    x, y, _ = discs_of(number)[disc]
    return x / discs.SIZE[0], y / discs.SIZE[1]


def labels_of(number, called=RIGHT):
    masks = discs.masks_of(discs_of(number))
    return sum(NAMES.index(n or NAMES[0]) * m for n, m in zip(called, masks, strict=True)).astype(
        "i4"
    )


def write_folder(top, called, apart=True):
    """From {photograph's name: what its mask calls each disc, or None for no mask}."""
    photos, paths = Path(top, "photos"), [Path(top, "photos", name) for name in called]
    for number, path in enumerate(paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        discs.picture(discs_of(number)).save(path, "PNG")
    folder = MaskFolder(masks := Path(top, "masks"), paths, [], Owner(), [photos])
    for number, (path, names) in enumerate(zip(paths, called.values(), strict=True)):
        if names is None:
            continue
        labels, picture = labels_of(number, names), Picture.read(path)
        named = zip(names, discs.masks_of(discs_of(number)), strict=True)
        things = [Object(name, 0, 0, mask, 0.7).trimmed() for name, mask in named if name]
        extras = {provenance.OBJECTS: objects_bytes(Objects(labels.shape, things))} if apart else {}
        result = maviseg.Segmentation(NAMES, labels, np.zeros((1, 1, 3)), picture.photograph.image)
        folder.write(path, Outputs.of(result, extras, picture.digests))
    return photos, masks


def contents(folder):
    return {p.name: p.read_bytes() for p in Path(folder).iterdir() if p.is_file()}


class Tab:
    def __init__(self, folder, name="a.png", apart=True):
        self.folder, self.key = (
            folder,
            next(k for k, r in folder.rows.items() if r.name.name == name),
        )
        self.picture = Picture.read(folder.path_of(self.key))
        sheet, self.version = folder.open(self.key, self.picture, apart)
        self.sheet = sheet or self.picture.blank(apart)

    @property
    def labels(self):
        return self.sheet.result(NAMES).labels

    def save(self, **changes):
        sheet = self.sheet.model_copy(update=changes)
        self.version = self.folder.save(self.key, self.picture, sheet, NAMES, self.version)
        self.sheet = sheet
