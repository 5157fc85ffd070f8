"""Which of the ways of finding objects a query takes, and on which scores."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maviseg.common.defaults import MIN_SCORE
from maviseg.common.names import name_key
from maviseg.core.vocabulary import BACKGROUND_WORDS, background_class
from maviseg.models.model import Model
from maviseg.objects import by_detector, by_pointing, by_scores, crowds
from maviseg.objects.by_pointing import Click
from maviseg.objects.candidates import Candidate, leads_of, resized, votes_of
from maviseg.objects.models import Sight
from maviseg.pipeline.clicks import Clicks, rest_among
from maviseg.pipeline.query import Query

_SCENERY_LEAN = 0.11  # "tree" is at 0.14, and "pedestrian" at 0.10
# For a model that has no lean.
_SCENERY = {*BACKGROUND_WORDS, "ceiling", "ground", "pavement", "sand", "sidewalk", "snow", "water"}
_WORTH_A_LOOK = 0.01  # the votes for a class at a glance, as a share of the picture


class Field(NamedTuple):
    """A query's refined scores."""

    planes: Tensor  # classes × rows × columns
    edges: bool  # whether scenery is to follow them


FieldFor = Callable[[Query, bool], Field]  # at a glance, or in full


class Search(NamedTuple):
    field: Field
    ground: list[int]  # the labels of the background and the scenery, which get no outlines
    found: list[Candidate]


def as_shares(clicks: Clicks, size: tuple[int, int]) -> list[Click]:
    """From those of every class, in order."""
    return [
        (label, (int(x) + 0.5) / size[0], (int(y) + 0.5) / size[1])
        for label, points in enumerate(clicks.values())
        for x, y in points
    ]


def _is_scenery(model: Model, word: str) -> bool:
    leans = model.leans([word])
    return name_key(word) in _SCENERY if leans is None else bool(leans > _SCENERY_LEAN)


def _covered(found: Sequence[Candidate], side: int) -> np.ndarray:
    covered = np.zeros((side, side), bool)
    for each in found:
        if each.score >= MIN_SCORE:
            covered |= (each.logits > 0).numpy()
    return covered


def _may_be_missed(leads: Tensor, found: Sequence[Candidate], side: int) -> bool:
    """Whether any of these classes leads over enough of the picture, outside the objects."""
    free = torch.from_numpy(~_covered(found, side))
    votes = (votes_of(resized(lead[None], side)).clamp(min=0) for lead in leads if lead.max() > 0)
    return any((each * free).mean() > _WORTH_A_LOOK for each in votes)


def _with_clicks(
    found: Sequence[Candidate],
    things: Sequence[int],
    clicks: Sequence[Click],
    leads_after: Callable[[Sequence[Click]], Tensor],
    sight: Sight,
) -> list[Candidate]:
    leads, pointed = leads_after(clicks), []
    for label in sorted({click[0] for click in clicks} & set(things)):
        whole = by_pointing.clicked(sight, label, clicks, leads_after)
        pointed += by_pointing.apart(sight, whole, clicks)
    pointed = crowds.split(sight, pointed, by_pointing.on_grid(clicks, sight.side))
    found = [by_pointing.corrected(sight, each, clicks, leads[each.label]) for each in found]
    return by_pointing.merged(found, pointed)


def search(query: Query, model: Model, field_for: FieldFor, sight: Sight) -> Search:
    vocabulary, side, size = query.vocabularies(model)[0], sight.side, sight.image.size
    classes = list(by_class := query.clicks_by_class(vocabulary))
    clicks = as_shares(by_class, size)
    placed = by_pointing.on_grid(clicks, side)
    named = vocabulary.classes if query.names_things(model) else {}
    rest = rest_among(classes) if clicks else None
    ground = [
        label
        for label, name in enumerate(classes)
        if background_class([name])
        or label == rest
        or (name in named and _is_scenery(model, named[name][0]))
    ]
    things = [label for label in range(len(classes)) if label not in ground]
    words = {label: named[classes[label]] for label in things if classes[label] in named}
    by_words_alone = bool(words) and not clicks and query.bank is None
    no_scenery = [classes[label] for label in ground] == [background_class(classes)]
    glancing = by_words_alone and no_scenery and model.at_a_glance is not model

    field, found = field_for(query, glancing), []
    if words:
        votes, least = votes_of(leads_of(field.planes)), min(query.least_score, MIN_SCORE)
        found = by_detector.detected(sight, words, votes, least)
        found = crowds.split(sight, found, placed, by_detector.crowd_test(sight, words))
    if by_words_alone:  # the scores add little to a detector that knows the word
        things = by_detector.unseen(sight, words)
    if glancing:
        if not _may_be_missed(leads_of(field.planes)[things], found, side):
            return Search(field, ground, found)
        field = field_for(query, False)

    leads = leads_of(resized(field.planes, side))

    def leads_after(some: Sequence[Click]) -> Tensor:
        if len(some) == len(clicks):
            return leads
        points = {
            name: [(x * size[0], y * size[1]) for own, x, y in some if own == label]
            for label, name in enumerate(classes)
        }
        fewer = replace(query, clicks=points, boxes=None)
        return leads_of(resized(field_for(fewer, False).planes, side))

    if clicks:
        found = _with_clicks(found, things, clicks, leads_after, sight)
    added = by_scores.prompted(sight, leads, things, _covered(found, side), placed)
    unclicked = sorted(set(things) - {click[0] for click in clicks})
    added += by_scores.remaining(leads, unclicked, _covered([*found, *added], side))
    if words:  # these are less often right than what the detector has seen too
        added = [
            each._replace(score=min(each.score, (each.score + MIN_SCORE) / 2)) for each in added
        ]
    settled = set(map(id, found))
    found = by_scores.absorbed(found, added)
    return Search(
        field, ground, crowds.split(sight, found, placed, lambda each: id(each) not in settled)
    )
