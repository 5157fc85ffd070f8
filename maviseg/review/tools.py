"""From what a person does on a photograph to an edit of its sheet."""

from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from pydantic import BaseModel, Field

from maviseg.common.names import name_key
from maviseg.core.objects import Object, Objects
from maviseg.core.specks import opencv
from maviseg.core.vocabulary import background_class
from maviseg.masks.mask import BACKGROUND
from maviseg.objects import by_pointing
from maviseg.objects.candidates import Candidate
from maviseg.objects.painting import painted
from maviseg.review.picture import Models, Picture
from maviseg.review.sheet import (
    MOST_EDITS,
    Count,
    Edit,
    Name,
    Piece,
    Place,
    Share,
    Sheet,
    overlap,
)

MOST_PLACES = 10_000  # of a stroke
_DOT_RADIUS = 0.004  # of the longer side: what a click changes where the model won't follow it


class Gesture(BaseModel):
    """A point is about one object, and a click about a class. To undot takes either back."""

    kind: Literal["point", "box", "click", "stroke", "undot"]
    object: Count | None = None  # the selected one; or to undot, the edit's index
    name: Name = BACKGROUND
    adds: bool = True
    places: Annotated[list[Place], Field(max_length=MOST_PLACES)] = []
    radius: Share = 0  # of a stroke, as a share of the width


class Outcome(NamedTuple):
    edits: list[Edit]  # all of the sheet's
    selected: int | None = None
    message: str = ""


def _piece(mask: np.ndarray) -> Object | None:
    return Object("", 0, 0, mask).trimmed()


def _stroke(picture: Picture, places: Sequence[Place], radius: float) -> np.ndarray:
    points, reach = list(map(picture.pixel_at, places)), max(round(radius - 0.5), 0)
    draw = ImageDraw.Draw(canvas := Image.new("1", picture.size))
    draw.line(points, 1, 2 * reach + 1)
    draw.point(points, 1)
    for point in points:
        draw.circle(point, reach, 1)
    return np.array(canvas)


def _part_at(picture: Picture, dot: Place, offered: np.ndarray, free: np.ndarray) -> Object | None:
    """Of a model's changes only those that hang together with the click, so that none elsewhere
    spoils what was right. `free` are the pixels that aren't yet as the click asks."""
    x, y = picture.pixel_at(dot)
    if not free[y, x]:
        return None
    if not offered[y, x]:
        offered = offered | _stroke(picture, [dot], _DOT_RADIUS * max(picture.size))
    flooded = (offered & free).view(np.uint8)
    opencv().floodFill(flooded, None, (x, y), 2)
    return _piece(flooded == 2)


def _pixels_of(
    picture: Picture, found: Candidate, clicks: Sequence[by_pointing.Click]
) -> np.ndarray:
    on_grid = by_pointing.on_grid(clicks, len(found.logits))
    things = painted([found], [""], picture.photograph, on_grid)
    return things[0].mask if things else np.zeros(picture.size[::-1], bool)


def _centre(picture: Picture, place: Place) -> tuple[float, float]:
    x, y = picture.pixel_at(place)
    return (x + 0.5) / picture.size[0], (y + 0.5) / picture.size[1]


def _pointed(picture: Picture, models: Models, sheet: Sheet, edit: Edit) -> Edit:
    assert edit.dot is not None
    thing, sight = sheet.things().get(edit.object or 0), picture.sight(models)
    own = [each for each in (*sheet.edits, edit) if each.object == edit.object and each.dot]
    clicks = [(int(not e.adds), *_centre(picture, e.dot)) for e in own if e.dot]
    if thing is None and not edit.adds:
        return edit.model_copy(update={"piece": None})
    before = thing.mask if thing else np.zeros(sheet.start.shape, bool)
    if thing:
        small = opencv().resize(
            before.astype(np.float32), (sight.side,) * 2, interpolation=opencv().INTER_AREA
        )
        found = by_pointing.mended(sight, torch.from_numpy(small), clicks)
    else:
        found = by_pointing.single(sight, clicks[-1])
    after = _pixels_of(picture, found, clicks)
    piece = _part_at(picture, edit.dot, after == edit.adds, before != edit.adds)
    if thing is None and after.any() and piece:  # all its parts, since nothing can be spoilt
        after[piece.window] |= piece.inside
        piece = _piece(after)
    return edit.model_copy(update={"piece": Piece.of(piece)})


def _boxed(picture: Picture, models: Models, sheet: Sheet, gesture: Gesture) -> Edit:
    corners = np.array(gesture.places)
    (left, top), (right, bottom) = corners.min(0).tolist(), corners.max(0).tolist()
    if min((right - left) * picture.size[0], (bottom - top) * picture.size[1]) < 1:
        raise ValueError("That box has no area. Drag from one corner of the object to the other.")
    found = by_pointing.boxed(picture.sight(models), 0, (left, top, right, bottom), ())
    if not (piece := _piece(_pixels_of(picture, found, ()))):
        raise ValueError("Nothing was found in that box. Draw it wider, or use the brush.")
    return Edit(kind="box", object=sheet.next_number, name=gesture.name, piece=Piece.of(piece))


def _paint(sheet: Sheet, gesture: Gesture, piece: Object | None, dot: Place | None = None) -> Edit:
    """With no object selected, it joins the one of its class that it touches most, or is new."""
    number, name, things = gesture.object, gesture.name, sheet.things()
    adds = gesture.adds and (number is not None or not background_class([name]))
    if adds and number is None and piece:
        grown = opencv().dilate(np.pad(piece.inside, 1).view(np.uint8), np.ones((3, 3), np.uint8))
        near = Object("", piece.left - 1, piece.top - 1, grown.view(bool))
        touched = {
            each: np.count_nonzero(near.inside[shared[0]] & shared[1])
            for each, thing in things.items()
            if name_key(thing.name) == name_key(name) and (shared := overlap(near, thing))
        }
        number = max(
            filter(touched.get, touched), key=touched.__getitem__, default=sheet.next_number
        )
    name = things[number].name if number in things else name
    return Edit(kind="paint", object=number, name=name, adds=adds, piece=Piece.of(piece), dot=dot)


def _clicked(picture: Picture, models: Models, sheet: Sheet, gesture: Gesture) -> Edit:
    name, dot = gesture.name if gesture.adds else BACKGROUND, gesture.places[0]
    result = sheet.result([name, BACKGROUND])
    clicks = {each: [picture.pixel_at(dot)] * (not n) for n, each in enumerate(result.classes)}
    after = picture.ready(models).relabelled(result.labels, clicks)
    return _paint(sheet, gesture, _part_at(picture, dot, after == 0, result.labels != 0), dot)


def _without_dot(picture: Picture, models: Models, sheet: Sheet, index: int) -> list[Edit]:
    """The later points on its object were made with it in mind, so they are made again."""
    if index >= len(sheet.edits) or not (gone := sheet.edits[index]).dot:
        raise ValueError("there is no such dot")
    edits = sheet.edits[:index]
    for edit in sheet.edits[index + 1 :]:
        if edit.kind == gone.kind == "point" and edit.object == gone.object and edit.dot:
            edit = _pointed(picture, models, sheet.model_copy(update={"edits": edits}), edit)
        edits = [*edits, edit]
    return edits


def _is_hidden(picture: Picture, sheet: Sheet, edit: Edit) -> bool:
    if not (edit.dot and edit.adds and (thing := (things := sheet.things()).get(edit.object or 0))):
        return False
    x, y = picture.pixel_at(edit.dot)
    spot, stack = (
        Object("", x, y, np.ones((1, 1), bool)),
        Objects(sheet.start.shape, [*things.values()]),
    )
    there = [each for each in stack.bottom_up() if (s := overlap(spot, each)) and s[1].any()]
    return bool(there) and there[-1] is not thing


def edited(picture: Picture, models: Models, sheet: Sheet, gesture: Gesture) -> Outcome:
    """A stroke runs no model."""
    picture.require(sheet)
    if gesture.kind == "undot":
        return Outcome(_without_dot(picture, models, sheet, gesture.object or 0))
    if len(sheet.edits) == MOST_EDITS:
        raise ValueError(f"This mask has {MOST_EDITS:,} changes, which is the limit.")
    if not gesture.places:
        raise ValueError("a gesture needs a place")
    if gesture.kind == "stroke":
        mask = _stroke(picture, gesture.places, gesture.radius * picture.size[0])
        return Outcome([*sheet.edits, _paint(sheet, gesture, _piece(mask))], gesture.object)
    if gesture.kind == "click":
        return Outcome([*sheet.edits, _clicked(picture, models, sheet, gesture)])
    if gesture.kind == "box":
        edit = _boxed(picture, models, sheet, gesture)
    else:
        number = sheet.next_number if gesture.object is None else gesture.object
        name = thing.name if (thing := sheet.things().get(number)) else gesture.name
        edit = Edit(
            kind="point", object=number, name=name, adds=gesture.adds, dot=gesture.places[0]
        )
        edit = _pointed(picture, models, sheet, edit)
    edits = [*sheet.edits, edit]
    hidden = _is_hidden(picture, sheet.model_copy(update={"edits": edits}), edit)
    advice = "A smaller object lies on top there. Correct that one, or use the brush."
    return Outcome(edits, edit.object, advice * hidden)
