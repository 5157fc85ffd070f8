"""A mask as a person works on it: where it started, and what they have changed.

Each edit holds the pixels that it moved, so no model is needed to draw a sheet, and none can alter
it. A page sends sheets, so every field is checked.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from PIL import Image
from pydantic import AfterValidator, BaseModel, Field

from maviseg.common.names import clean_name, name_key
from maviseg.core.objects import Object, Objects, Runs, joined, regions_of
from maviseg.core.vocabulary import background_class
from maviseg.io.images import MAX_PIXELS
from maviseg.masks.mask import BACKGROUND, require_named
from maviseg.masks.stored_objects import certainty_rows, entry_of, object_in
from maviseg.pipeline.segmentation import Segmentation

MOST_CLASSES = 255  # and the background, which fills a PNG's palette
MOST_OBJECTS, MOST_EDITS = 10_000, 2_000

Count = Annotated[int, Field(ge=0, le=MAX_PIXELS)]
Share = Annotated[float, Field(ge=0, le=1)]
Name = Annotated[
    str, Field(max_length=2000), AfterValidator(lambda n: clean_name(require_named(n)))
]
Names = Annotated[list[Name], Field(max_length=MOST_CLASSES + 1)]
Place = tuple[Share, Share]  # across and down the photograph


class Piece(BaseModel):
    """Some pixels, as an objects file holds them."""

    box: tuple[Count, Count, Count, Count]
    runs: Annotated[list[Count], Field(min_length=1)]

    @classmethod
    def of(cls, thing: Object | None) -> "Piece | None":
        return cls(**entry_of(thing)) if thing else None

    def placed(self, shape: tuple[int, int], name: str, score: float = 1) -> Object:
        return object_in({"name": name, "score": score, "box": self.box, "runs": self.runs}, shape)


class Thing(Piece):
    name: Name
    score: Share


class Start(BaseModel):
    pixels: str  # the digest of its photograph's
    width: Count
    height: Count
    classes: Names
    objects: Annotated[list[Thing], Field(max_length=MOST_OBJECTS)]
    apart: bool  # otherwise each is a whole class, and none is stored as an object
    certainty: list[Annotated[str, Field(pattern="^([0-9a-f]{2})+$")]] = []  # none with no model

    @classmethod
    def of(cls, result: Segmentation, pixels: str, apart: bool) -> "Start":
        things = result.objects if apart else classes_in(result.labels, result.classes)
        rows = certainty_rows(result.certainty)
        return cls.holding(things, result.labels.shape, result.classes, pixels, apart, rows)

    @classmethod
    def holding(
        cls,
        things: Iterable[Object],
        shape: Sequence[int],
        classes: Sequence[str],
        pixels: str,
        apart: bool,
        certainty: Sequence[str] = (),
    ) -> "Start":
        listed = [
            entry_of(replace(each, score=1) if each.score is None else each) for each in things
        ]
        if len(classes) > MOST_CLASSES + 1 or len(listed) > MOST_OBJECTS:
            raise ValueError(
                f"the mask has {len(classes):,} classes and {len(listed):,} objects; the app's "
                f"limits are {MOST_CLASSES} and {MOST_OBJECTS:,}"
            )
        fields = {"pixels": pixels, "height": shape[0], "width": shape[1], "apart": apart}
        return cls.model_validate(
            fields | {"classes": classes, "objects": listed, "certainty": certainty}
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    def things(self) -> list[Object]:
        return [each.placed(self.shape, each.name, each.score) for each in self.objects]


class Edit(BaseModel):
    """A point or a box changes only its object. Paint also takes its pixels from the others."""

    kind: Literal["point", "box", "paint", "class", "delete"]
    object: Count | None = None  # its number. Only paint that removes may have none, for all
    name: Name = BACKGROUND  # of the class that it gets, or that it has if it is new
    adds: bool = True
    piece: Piece | None = None
    dot: Place | None = None  # where it was clicked


class Sheet(BaseModel):
    start: Start
    edits: Annotated[list[Edit], Field(max_length=MOST_EDITS)] = []
    done: bool = False
    first: Start | None = None  # what the start was before examples were carried to it

    @property
    def next_number(self) -> int:
        return max([len(self.start.objects), *((each.object or 0) + 1 for each in self.edits)])

    def things(self) -> dict[int, Object]:
        """By their numbers, which no edit changes."""
        things = dict(enumerate(self.start.things()))
        for edit in self.edits:
            _apply(edit, things, self.start.shape)
        return {
            number: thing if isinstance(thing.pixels, Runs) else thing.trimmed() or thing
            for number, thing in things.items()
        }

    def result(self, names: Sequence[str], image: Image.Image | None = None) -> Segmentation:
        """Its labels start with these names."""
        things, shape = sorted(self.things().values(), key=_worse), self.start.shape
        classes = distinct([*names, *(each.name for each in things)])
        label_of = {name_key(name): label for label, name in enumerate(classes)}
        things = [replace(each, name=classes[label_of[name_key(each.name)]]) for each in things]
        labels = np.full(shape, label_of.get(BACKGROUND, len(classes)), np.int32)
        for each in Objects(shape, things).bottom_up():
            labels[each.window][each.inside] = label_of[name_key(each.name)]
        if BACKGROUND not in label_of and labels.max() == len(classes):
            classes.append(BACKGROUND)  # last, so that the others keep their labels
        if len(classes) > MOST_CLASSES + 1:
            raise ValueError(f"there are {len(classes):,} classes; the limit is {MOST_CLASSES}")
        apart = Objects(shape, things, classes=tuple(classes)) if self.start.apart else None
        scores = np.zeros((1, 1, len(classes)), np.float32)
        return Segmentation(tuple(classes), labels, scores, image, _apart=apart)


def distinct(names: Iterable[str]) -> list[str]:
    first: dict[str, str] = {}
    for name in names:
        first.setdefault(name_key(name), name)
    return list(first.values())


def classes_in(labels: np.ndarray, classes: Sequence[str]) -> list[Object]:
    """Each class as one object."""
    wholes = (replace(whole, name=classes[label]) for label, whole in regions_of(labels))
    return [whole for whole in wholes if not background_class([whole.name])]


def _worse(thing: Object) -> float:
    return -(thing.score or 0)


def overlap(first: Object, second: Object) -> tuple[tuple[slice, slice], np.ndarray] | None:
    """Where in the first's box the second's lies, and the second's pixels there."""
    left, top = np.maximum(first.box[:2], second.box[:2]).tolist()
    right, bottom = np.minimum(first.box[2:], second.box[2:]).tolist()
    if left >= right or top >= bottom:
        return None
    own, other = (
        (slice(top - each.top, bottom - each.top), slice(left - each.left, right - each.left))
        for each in (first, second)
    )
    return own, second.inside[other]


def _without(thing: Object, piece: Object) -> Object | None:
    if not (shared := overlap(thing, piece)):
        return thing
    (inside := thing.inside)[shared[0]] &= ~shared[1]
    return replace(thing, pixels=inside) if inside.any() else None


def _with(thing: Object, piece: Object) -> Object:
    shared = overlap(thing, piece)
    if not shared or shared[1].shape != piece.pixels.shape:
        return joined([thing, piece])
    (inside := thing.inside)[shared[0]] |= shared[1]
    return replace(thing, pixels=inside)


def _apply(edit: Edit, things: dict[int, Object], shape: tuple[int, int]) -> None:
    """In place, and with no trimming, so that it costs only as much as its own pixels."""
    number = -1 if edit.object is None else edit.object
    if edit.kind == "delete":
        things.pop(number, None)
    elif edit.kind == "class" and number in things:
        things[number] = replace(things[number], name=edit.name, score=1.0)
    elif edit.piece:
        piece = edit.piece.placed(shape, edit.name)
        piece = replace(piece, pixels=piece.inside)
        if edit.kind == "paint" and (edit.adds or edit.object is None):
            losers = [other for other in things if other != number]
        else:
            losers = [number] * (not edit.adds and number in things)
        for loser in losers:
            if rest := _without(things[loser], piece):
                things[loser] = rest
            else:
                del things[loser]
        if edit.adds and edit.object is not None:
            whole = _with(things[number], piece) if number in things else piece
            things[number] = replace(whole, score=1.0, frame=shape)
