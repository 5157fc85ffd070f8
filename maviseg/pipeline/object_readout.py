"""The read-out that gives each object apart. `read_out_objects` has its steps in order."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from maviseg.common.defaults import MIN_SCORE
from maviseg.common.names import name_key
from maviseg.core.objects import Objects, regions_of
from maviseg.core.pieces import agreeing, certainty_of, scored
from maviseg.core.upsampling import label_pixels
from maviseg.core.vocabulary import Vocabulary, background_class
from maviseg.io.images import Photograph
from maviseg.models.model import Model
from maviseg.objects import by_pointing
from maviseg.objects.by_pointing import Click
from maviseg.objects.candidates import Candidate, resized
from maviseg.objects.models import Sight
from maviseg.objects.painting import painted
from maviseg.pipeline.boxes import Box, clipped
from maviseg.pipeline.clicks import Clicks, PlacedClicks
from maviseg.pipeline.object_search import Field, search
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation

_GRID = 32, 32  # of the scores that boxes alone give


def _holds(box: Box, point: tuple[float, float]) -> bool:
    return box[0] <= point[0] < box[2] and box[1] <= point[1] < box[3]


def _clicks_in(clicks: Clicks, size: tuple[int, int], classes: Sequence[str]) -> list[Click]:
    PlacedClicks(clicks, size, _GRID)  # refuses any that is outside
    return [
        (classes.index(name), (int(x) + 0.5) / size[0], (int(y) + 0.5) / size[1])
        for name, points in clicks.items()
        for x, y in points
    ]


def _ground_labels(field: Field, ground: Sequence[int], photograph: Photograph) -> np.ndarray:
    """With neither a background nor scenery, what lies between the objects keeps its own class."""
    labels = np.array(sorted(ground) or range(field.by_class.shape[2]), np.int32)
    if len(labels) == 1:
        return np.full(photograph.image.size[::-1], labels[0])
    planes = field.by_class.permute(2, 0, 1)[labels.tolist()]
    guide = photograph.pixels if field.how == "edges" else None
    return labels[label_pixels(planes, photograph.image.size, guide).numpy()]


def read_out_objects(
    query: Query,
    model_for: Callable[[Query], Model],
    field_for: Callable[[Query, bool], Field],
    sight: Sight,
    photograph: Photograph,
) -> Segmentation:
    """`field_for` gives a query's scores, at a glance or in full."""
    size, shape = sight.image.size, photograph.image.size[::-1]
    boxes = [(n, clipped(n, box, size)) for n, own in (query.boxes or {}).items() for box in own]
    # A click in a box of its class is about that object, and asks for no look-alikes.
    loose = {
        name: [
            p
            for p in points
            if not any(name_key(n) == name_key(name) and _holds(b, p) for n, b in boxes)
        ]
        for name, points in (query.clicks or {}).items()
    }
    if (
        boxes
        and query.by_clicks_alone
        and not any(p for n, p in loose.items() if not background_class([n]))
    ):
        clicks, field = query.clicks_by_class(Vocabulary.singly(["background"])), None
        classes, ground, found = tuple(clicks), [0], []
        labels = np.zeros(shape, np.int32)
    else:
        asked, model = replace(query, clicks=loose) if boxes else query, model_for(query)
        clicks = query.clicks_by_class(vocabulary := query.vocabularies(model)[0])
        own = functools.partial(_clicks_in, asked.clicks_by_class(vocabulary), size)
        field, ground, found = search(asked, model, field_for, sight, own)
        classes, labels = tuple(clicks), _ground_labels(field, ground, photograph)
    least = MIN_SCORE if query.min_score is None else query.min_score
    points = _clicks_in(clicks, size, classes)
    found = [each for each in found if each.score >= least]
    for name, box in boxes:
        shares = (np.array(box) / (size * 2)).tolist()
        label = next(k for k, n in enumerate(classes) if name_key(n) == name_key(name))
        near = [click for click in points if _holds(shares, click[1:])]
        drawn = by_pointing.boxed(sight, label, shares, near)
        found = by_pointing.replaced(found, drawn)
    things = painted(found, classes, photograph, by_pointing.on_grid(points, sight.side))
    by_class = field.by_class.numpy() if field else _scores_of(found, len(classes))
    certainty = certainty_of(by_class)
    for each in Objects(shape, things).bottom_up():
        labels[each.window][each.inside] = classes.index(each.name)
    placed = PlacedClicks(clicks, size, by_class.shape[:2])
    placed.paint(labels)
    placed.warn_of_disputes(labels)
    scenery = [
        scored(replace(whole, name=classes[label]), shape, certainty).packed(shape)
        for label, whole in (
            regions_of(labels) if len(ground) > 1 or not background_class(classes) else ()
        )
        if label in ground and not background_class([classes[label]])
    ]
    objects = agreeing(Objects(shape, things + scenery), labels, classes, certainty)
    image, clicked = photograph.image, placed.pixels(shape)
    return Segmentation(classes, labels, by_class, image, clicked, photograph.rgba, objects)


def _scores_of(found: Sequence[Candidate], classes: int) -> np.ndarray:
    planes = torch.full((classes, *_GRID), -32.0)
    planes[0] = 0
    for label, logits, _ in found:
        planes[label] = planes[label].maximum(resized(logits[None], _GRID[0])[0])
    return planes.permute(1, 2, 0).numpy()
