"""Which of the ways of finding objects a query takes, and on which scores."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maviseg.common.defaults import MIN_SCORE
from maviseg.common.names import name_key
from maviseg.core.vocabulary import BACKGROUND_WORDS, background_class
from maviseg.models.model import Model
from maviseg.objects import by_pointing, by_scores
from maviseg.objects.by_detector import detected, unseen
from maviseg.objects.by_pointing import Click
from maviseg.objects.candidates import Candidate, leads_of, resized, votes_of
from maviseg.objects.models import Sight
from maviseg.pipeline.query import Query
from maviseg.pipeline.scores import Scores

_SCENERY_LEAN = 0.11  # "tree" is at 0.14, and "pedestrian" at 0.10
_SCENERY = {*BACKGROUND_WORDS, "ceiling", "ground", "pavement", "sand", "sidewalk", "snow", "water"}
_WORTH_A_LOOK = 0.005  # the votes for a class at a glance, as a share of the picture


class Field(NamedTuple):
    """A query's refined scores."""

    scores: Scores
    by_class: Tensor  # rows × columns × classes
    how: str  # they are read out


class Search(NamedTuple):
    field: Field
    ground: list[int]  # the labels of the background and the scenery, which have no outlines
    found: list[Candidate]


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
    shares = ((votes_of(resized(lead[None], side)).clamp(min=0) * free).mean() for lead in leads)
    return any(share > _WORTH_A_LOOK for share in shares)


def search(
    query: Query,
    model: Model,
    field_for: Callable[[Query, bool], Field],
    sight: Sight,
    clicks_in: Callable[[Sequence[str]], list[Click]],
) -> Search:
    vocabulary = query.vocabularies(model)[0]
    classes = list(query.clicks_by_class(vocabulary))
    named: Mapping[str, Sequence[str]] = {}
    if query.concepts is not None and model.reads_text:
        named = vocabulary.classes
    clicks, side = clicks_in(classes), sight.side
    ground = [
        label
        for label, name in enumerate(classes)
        if background_class([name]) or (name in named and _is_scenery(model, named[name][0]))
    ]
    words = {k: named[n] for k, n in enumerate(classes) if n in named and k not in ground}
    least = min(MIN_SCORE, MIN_SCORE if query.min_score is None else query.min_score)

    by_words_alone = bool(words) and not clicks and query.bank is None
    glancing = by_words_alone and model.at_a_glance is not model
    glancing &= [classes[label] for label in ground] == [background_class(classes)]

    field = field_for(query, glancing)
    if field.scores.clicks and field.scores.clicks.rest not in (None, *ground):
        ground.append(field.scores.clicks.rest)
    leads = leads_of(field.by_class.permute(2, 0, 1))
    found = detected(sight, words, votes_of(leads), least) if words else []
    things = [label for label in range(len(classes)) if label not in ground]
    if by_words_alone:  # the scores add little to a detector that knows the word
        things = [label for label in things if label not in words] + unseen(sight, words)
    if glancing:
        if not _may_be_missed(leads[things], found, side):
            return Search(field, ground, found)
        field = field_for(query, False)

    planes = field.by_class.permute(2, 0, 1)
    leads = leads_of(resized(planes, side))

    def lead_after(label: int, some: Sequence[Click]) -> Tensor:
        if len(some) == len(clicks):
            return leads[label]
        width, height = sight.image.size
        points = {
            n: [(x * width, y * height) for k, x, y in some if classes[k] == n] for n in classes
        }
        fewer = field_for(replace(query, clicks=points, boxes=None), False)
        return leads_of(resized(fewer.by_class.permute(2, 0, 1), side))[label]

    if clicks:
        found = [by_pointing.corrected(sight, each, clicks, leads[each.label]) for each in found]
        wholes = [
            by_pointing.clicked(sight, label, clicks, functools.partial(lead_after, label))
            for label in sorted({click[0] for click in clicks} - set(ground))
        ]
        parts = (by_pointing.apart(sight, whole, clicks) for whole in wholes)
        found = by_pointing.merged(found, list(itertools.chain(*parts)))
    placed = by_pointing.on_grid(clicks, side)
    found += by_scores.prompted(sight, leads, things, _covered(found, side), placed)
    unclicked = [label for label in things if all(label != click[0] for click in clicks)]
    found += by_scores.remaining(leads, unclicked, _covered(found, side))
    return Search(field, ground, found)
