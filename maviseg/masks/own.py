"""maviseg's own masks, and what people have done to them since.

That is told from the digests in each one's labels file, and never from a file's age.
"""

import functools
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from maviseg.common.names import name_key
from maviseg.io import drawing, files, folders, older_releases, provenance
from maviseg.io.digests import Digests
from maviseg.masks import label_images
from maviseg.masks.class_list import ClassList
from maviseg.masks.mask import LabelMap, Mask, MaskError, Size, blaming, some_of

# As the app names a mask, and as a browser numbers a second download.
_SAVED_AS_A_MASK = re.compile(r"[._ -]mask( ?\(\d+\))?$")


def class_list_in_png(path: Path) -> ClassList | None:
    """Of a mask that the app saved."""
    if not (names := provenance.labels_in_png(path).get("labels")):
        return None
    return ClassList.in_colours(names, map(tuple, drawing.palette(names).tolist()), str(path))


def _digests_in(labels: dict[str, Any]) -> Digests:
    return Digests(*map(labels.get("digests", {}).get, Digests._fields))


def digests_in_png(path: Path) -> Digests:
    return _digests_in(provenance.labels_in_png(path))


@dataclass(frozen=True, eq=False)
class Record:
    """A labels file, even one that has been edited."""

    path: Path
    content: dict[str, Any]

    @classmethod
    def of(cls, path: Path, content: Any) -> "Record | None":
        ours = isinstance(content, dict) and content.get("format") == provenance.LABELS_FORMAT
        placed = ours and isinstance(content.get("input_from_here", content.get("input")), str)
        return cls(path, content) if placed else None

    @classmethod
    def at(cls, path: Path) -> "Record | None":
        return cls.of(path, provenance.small_json(path))

    @property
    def mask(self) -> Path:
        return self.path.with_suffix(provenance.MASK)

    def beside(self, ending: str) -> Path:
        return self.path.with_name(self.path.stem + ending)

    @functools.cached_property
    def input(self) -> str | None:
        """The real path of the photograph or the capture that it was made from."""
        return provenance.segmentation_purpose(provenance.labelled_input(self.path, self.content))[
            "input"
        ]

    @functools.cached_property
    def place(self) -> tuple[Path | None, PurePath]:
        """The photograph's name, and the folder that this starts from, if that is known."""
        place = self.content.get("photograph") or older_releases.photograph_of(self.content)
        if (name := PurePath(place["name"])).suffix == provenance.CAPTURE or not place["folder"]:
            return None, name
        return Path(os.path.normpath(self.path.parent.resolve() / place["folder"])), name

    @property
    def digests(self) -> Digests:
        return _digests_in(self.content)

    @property
    def is_clicked(self) -> bool:
        return bool(self.content.get("clicks") or self.content.get("boxes"))

    @property
    def review(self) -> dict[str, Any]:
        """What the app has noted, if it wrote this mask."""
        return self.content.get("review") or {}

    @property
    def is_reviewed(self) -> bool:
        return self.review.get("by") == "person"

    @property
    def done(self) -> float | None:
        """When a person locked it."""
        return self.review.get("done")

    @property
    def class_list(self) -> ClassList:
        colours = (tuple(bytes.fromhex(colour[1:])) for colour in self.content["colors"])
        return ClassList.in_colours(self.content["labels"], colours, str(self.path))

    @property
    def is_painted(self) -> bool:
        return self.mask.is_file() and not provenance.vouches_for(
            self.content, self.mask, provenance.MASK
        )

    def read(self, picture: Path) -> LabelMap:
        """By its colours, so that an editor may have saved it in any mode."""
        pixels, width, height = (
            label_images.pixels_of(picture),
            self.content["width"],
            self.content["height"],
        )
        if pixels.codes.shape != (height, width):
            raise ValueError(
                "it is {}×{}, but was made at {}×{}".format(
                    *pixels.codes.shape[::-1], width, height
                )
            )
        return label_images.decode(
            pixels, class_list_in_png(picture) or self.class_list, str(picture), lambda: True
        )


def _same(first: LabelMap, second: LabelMap) -> bool:
    return first.names == second.names and np.array_equal(first.labels, second.labels)


def _agreed(record: Record, pictures: Sequence[Path], _: Size | None) -> LabelMap:
    if "replacing" in record.content:
        raise ValueError("a run was stopped while it replaced this mask; run that again")
    found = []
    for picture in pictures:
        with blaming(picture):
            found.append(record.read(picture))
    if not all(_same(found[0], other) for other in found[1:]):
        raise MaskError(f"{some_of(pictures)} are different corrections of one mask; keep only one")
    return found[0]


class OwnMasks:
    """Those of some labels files, among the `listed` files."""

    def __init__(self, found: Iterable[Record], listed: Iterable[Path]) -> None:
        self.records, suffixes = list(found), folders.picture_suffixes()
        self._inputs = {record.input for record in self.records}
        # As text, since paths take several times as long, and a folder may hold millions.
        stems = {str(record.path).removesuffix(record.path.suffix) for record in self.records}
        masks = {stem + provenance.MASK for stem in stems}
        self._saved: dict[tuple[Path, str], list[Path]] = defaultdict(list)
        for path in listed:
            text, suffix = str(path), path.suffix
            overlay = (
                text.endswith(provenance.OVERLAY) and text[: -len(provenance.OVERLAY)] in stems
            )
            if suffix.lower() in suffixes and text not in masks and not overlay:
                key = name_key(path.stem)
                key = key if text.removesuffix(suffix) in stems else _SAVED_AS_A_MASK.sub("", key)
                self._saved[path.parent, key].append(path)

    @classmethod
    def in_folder(
        cls, folder: Path, allows: Callable[[Path], bool] | None = None, brief: bool = False
    ) -> "OwnMasks":
        """`brief` leaves out the certainty, which takes most of the memory."""
        listed = list(filter(allows, sorted(folder.glob("[!.]*"), key=str)))
        # An objects file is far larger than the labels beside it, and needn't be read.
        names = {path.name for path in listed}

        def is_labels(name: str) -> bool:
            if (stem := name.removesuffix(provenance.LABELS)) == name:
                return False
            whole, _, ending = stem.rpartition(".")
            is_part = ending in ("objects", "review") and whole + provenance.LABELS in names
            return not is_part or stem + provenance.MASK in names

        found = []
        for path in listed:
            if is_labels(path.name) and (record := Record.at(path)):
                found.append(record)
                if brief:
                    record.content.pop("certainty", None)
        return cls(found, listed)

    def _corrects(self, path: Path, record: Record) -> bool:
        folder, name = record.place
        if path.name == name.name or os.path.realpath(path) in self._inputs:
            return False
        if (pixels := digests_in_png(path).pixels) and record.digests.pixels:
            return pixels == record.digests.pixels
        if name_key(record.path.stem) not in (
            key := name_key(path.stem),
            _SAVED_AS_A_MASK.sub("", key),
        ):
            return False
        if folder is None or (folder / name).parent != path.parent.resolve():
            return True
        try:  # among the photographs, it may be another of those
            with blaming(path), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return bool(record.read(path))
        except MaskError:
            return False

    def named_alike(self, record: Record) -> list[Path]:
        stems = dict.fromkeys(map(name_key, (record.path.stem, record.place[1].stem)))
        return [path for stem in stems for path in self._saved.get((record.path.parent, stem), ())]

    def saved_beside(self, record: Record) -> list[Path]:
        """Corrections under another name or in another format."""
        return [path for path in self.named_alike(record) if self._corrects(path, record)]

    def corrections(self, record: Record) -> list[Path]:
        """Less those that --overwrite has overruled, unless they have been changed again."""
        overruled = record.content.get("overruled", {})
        beside = [
            p for p in self.saved_beside(record) if overruled.get(p.name) != files.digest_of(p)
        ]
        return [record.mask] * record.is_painted + beside

    def pictures(self) -> Iterator[Path]:
        """All that belong to the labels files, whether or not they count."""
        for record in self.records:
            yield from (record.mask, *self.saved_beside(record))

    def mask_of(self, record: Record) -> Mask | None:
        if (version := record.content["version"]) > provenance.LABELS_VERSION:
            raise ValueError(f"it has format version {version}; upgrade maviseg")
        corrections, (folder, name) = self.corrections(record), record.place
        if not (chosen := corrections or [record.mask] * record.mask.is_file()):
            warnings.warn(f"{record.path} has lost its mask, and is left out", stacklevel=1)
            return None
        class_list, objects = class_list_in_png(chosen[0]), None
        if provenance.OBJECTS in record.content.get("files", ()):
            objects = record.beside(provenance.OBJECTS)
        return Mask(
            str(chosen[0]),
            functools.partial(_agreed, record, chosen),
            name,
            name.suffix != provenance.CAPTURE,
            folder,
            (*chosen, record.mask, *filter(None, [objects]), record.path),
            class_list.names if class_list else tuple(record.content["labels"]),
            lists_classes=True,
            digests=record.digests,
            author="person" if corrections or record.is_clicked or record.is_reviewed else "model",
            objects=objects,
            certainty=() if corrections else record.content.get("certainty", ()),
        )


def without_corrections(
    photographs: Sequence[Path], masks: Path, own: OwnMasks | None = None
) -> list[Path]:
    """Where masks lie among the photographs, one that an editor has saved looks like another."""
    real = masks.resolve()
    if not any(folder.resolve() == real for folder in {path.parent for path in photographs}):
        return list(photographs)
    own = own or OwnMasks.in_folder(real)
    pictures = {real / path.name for path in own.pictures()} - {
        Path(record.input or "") for record in own.records
    }
    return [path for path in photographs if path.parent.resolve() / path.name not in pictures]
