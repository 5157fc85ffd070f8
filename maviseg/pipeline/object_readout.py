"""The read-out that gives each object apart. `read_out_objects` has its steps in order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch

from maviseg.common.names import name_key
from maviseg.core.objects import Object, Objects, regions_of
from maviseg.core.pieces import agreeing, certainty_of, scored
from maviseg.core.specks import opencv
from maviseg.core.upsampling import label_pixels
from maviseg.core.vocabulary import Vocabulary, background_class
from maviseg.io.images import Photograph
from maviseg.models.model import Model
from maviseg.objects import by_pointing
from maviseg.objects.candidates import Candidate, resized
from maviseg.objects.models import Sight
from maviseg.objects.painting import painted
from maviseg.pipeline.boxes import Box, clipped
from maviseg.pipeline.clicks import Clicks, PlacedClicks
from maviseg.pipeline.object_search import Field, FieldFor, as_shares, search
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation

_GRID = 32  # of the scores that boxes alone give


def _holds(box: Sequence[float], x: float, y: float) -> bool:
    return box[0] <= x < box[2] and box[1] <= y < box[3]


def _outside_their_boxes(clicks: Clicks, boxes: Sequence[tuple[str, Box]]) -> Clicks:
    """A click in a box of its class is about that object, and asks for no look-alikes."""
    return {
        name: [
            point
            for point in points
            if not any(key == name_key(name) and _holds(box, *point) for key, box in boxes)
        ]
        for name, points in clicks.items()
    }


def _field_of(found: Sequence[Candidate], classes: Sequence[str]) -> Field:
    planes = torch.full((len(classes), _GRID, _GRID), -32.0)
    planes[0] = 0
    for label, logits, _ in found:
        planes[label] = planes[label].maximum(resized(logits[None], _GRID)[0])
    return Field(planes, False)


def _ground_labels(field: Field, ground: Sequence[int], photograph: Photograph) -> np.ndarray:
    """With neither a background nor scenery, what lies between the objects keeps its own class."""
    labels = np.array(ground or range(len(field.planes)), np.int32)
    if len(labels) == 1:
        return np.full(photograph.image.size[::-1], labels[0])
    guide = photograph.pixels if field.edges else None
    return labels[label_pixels(field.planes[labels.tolist()], photograph.image.size, guide).numpy()]


def _scenery(labels: np.ndarray, names: dict[int, str], certainty: np.ndarray) -> Iterator[Object]:
    for label, whole in regions_of(labels) if names else ():
        if label in names:
            yield scored(replace(whole, name=names[label]), labels.shape, certainty)


def read_out_objects(
    query: Query,
    model_for: Callable[[Query], Model],
    field_for: FieldFor,
    sight: Sight,
    photograph: Photograph,
) -> Segmentation:
    """The `photograph` may be a smaller copy of the one in `sight`."""
    opencv()  # if it is missing, say so before any download
    size, shape = sight.image.size, photograph.image.size[::-1]
    drawn = (query.boxes or {}).items()
    boxes = [(name_key(name), clipped(name, box, size)) for name, own in drawn for box in own]
    PlacedClicks(query.clicks or {}, size, (_GRID, _GRID))  # refuses one that is outside
    loose = _outside_their_boxes(query.clicks or {}, boxes)

    field: Field | None = None
    ground, found = [0], list[Candidate]()
    if (
        boxes
        and query.by_clicks_alone
        and not any(loose[n] for n in loose if name_key(n) != "background")
    ):
        clicks = replace(query, background=True).clicks_by_class(Vocabulary.singly(["background"]))
    else:
        model = model_for(query)
        clicks = query.clicks_by_class(query.vocabularies(model)[0])
        asked = replace(query, clicks=loose) if boxes else query
        field, ground, found = search(asked, model, field_for, sight)
        found = [each for each in found if each.score >= query.least_score]
    classes, points = tuple(clicks), as_shares(clicks, size)
    outlined = []
    for key, box in boxes:
        label, shares = list(map(name_key, classes)).index(key), np.divide(box, size * 2).tolist()
        within = [click for click in points if _holds(shares, *click[1:])]
        outlined.append(by_pointing.boxed(sight, label, shares, within))
    found = by_pointing.replaced(found, outlined)
    field = field or _field_of(found, classes)

    things = painted(found, classes, photograph, by_pointing.on_grid(points, sight.side))
    labels = _ground_labels(field, ground, photograph)
    for each in Objects(shape, things).bottom_up():
        labels[each.window][each.inside] = classes.index(each.name)
    scores = field.planes.permute(1, 2, 0).contiguous().numpy()
    (placed := PlacedClicks(clicks, size, scores.shape[:2])).paint(labels)
    placed.warn_of_disputes(labels)

    certainty = certainty_of(scores)
    names = {label: classes[label] for label in ground if not background_class([classes[label]])}
    things += (each.packed(shape) for each in _scenery(labels, names, certainty))
    objects = agreeing(Objects(shape, things), labels, classes, certainty)
    image, clicked = photograph.image, placed.pixels(shape)
    return Segmentation(classes, labels, scores, image, clicked, photograph.rgba, objects)
