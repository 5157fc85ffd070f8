"""Objects by words: the detector proposes boxes, SAM outlines them, and our scores judge them.

docs/internals/objects.md says how the constants were chosen.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from maviseg.common.defaults import MIN_SCORE
from maviseg.common.names import name_key
from maviseg.models.model import running
from maviseg.models.siglip.rivals import FAMILIES
from maviseg.objects.candidates import (
    Candidate,
    best_answers,
    box_prompt,
    resized,
    shared_pixels,
    steadiness,
)
from maviseg.objects.models import Sight
from maviseg.objects.sam import Outlines

_LEAST_PROBABILITY, _SAME_BOX, _MOST_BOXES = 0.01, 0.9, 200
_MOST_DOUBTFUL = 40  # boxes, of those under the next probability
_LIKELY = 0.1
_JUDGE_WEIGHT = 1.5
_SECOND_CHANCE = 0.8  # of the least score, for a first outline
_COARSE, _USUAL_FILL = 48, 0.7  # the side on which boxes are weighed, and a mask's share of its box
_SMALL = 0.005  # of the picture: the scores are too coarse to judge a smaller object fully
_SILENT = 0.15  # no box is this likely for a word that the detector doesn't know
_EVEN_ODDS = -0.9  # the confidence that scores 0.5
_CLASSES_A_MASK = 3
_CROWD, _MEMBERS_SHARE = 8, 0.1  # of the probability of the likeliest box in it
_MOSTLY_WITHIN, _SAME_MASK = 0.7, 0.8
_DOUBTFUL = 0.99 * MIN_SCORE
# The detector is much surer of a kind than of its family.
_KINDS = FAMILIES | dict.fromkeys(("person", "people", "human"), "man woman child")


def _ious(shared: Tensor, areas: Tensor) -> Tensor:
    return shared / (areas[:, None] + areas - shared).clamp(min=1e-12)


def _distinct(corners: Tensor, probabilities: Tensor) -> list[int]:
    """The likeliest boxes, less near copies."""
    order = probabilities.argsort(descending=True, stable=True)
    order = order[probabilities[order] >= _LEAST_PROBABILITY]
    lows, highs = corners[order].chunk(2, dim=1)
    sides = torch.minimum(highs[:, None], highs) - torch.maximum(lows[:, None], lows)
    same = (_ious(sides.clamp(min=0).prod(2), (highs - lows).prod(1)) >= _SAME_BOX).numpy()
    kept: list[int] = []
    for place, probability in enumerate(probabilities[order].tolist()):
        if len(kept) >= (_MOST_BOXES if probability >= _LIKELY else _MOST_DOUBTFUL):
            break
        if not same[place, kept].any():
            kept.append(place)
    return order[kept].tolist()


def _probabilities(sight: Sight, words: Mapping[int, Sequence[str]]) -> Tensor:
    """Boxes × classes, each by the best of its words and their kinds."""
    detections, columns = sight.detections, []
    for own in words.values():
        kinds = " ".join(_KINDS.get(name_key(word), "") for word in own).split()
        with running():
            vectors = [
                v for v in map(sight.models.detector.vector, (*own, *kinds)) if v is not None
            ]
        logits = detections.logits(torch.stack(vectors)) if vectors else detections.shifts - 1e4
        columns.append(logits.amax(1).sigmoid())
    return torch.stack(columns, dim=1)


def unseen(sight: Sight, words: Mapping[int, Sequence[str]]) -> list[int]:
    """The classes that are either absent, or unknown to the detector."""
    best = _probabilities(sight, words).amax(0).tolist()
    return [label for label, each in zip(words, best, strict=True) if each < _SILENT]


def crowd_test(sight: Sight, words: Mapping[int, Sequence[str]]) -> Callable[[Candidate], bool]:
    """Whether a mask holds many small boxes of its class. A keyboard's keys are no keyboards."""
    probabilities = _probabilities(sight, words)
    lows, highs = sight.detections.corners.chunk(2, 1)
    columns, rows = ((lows + highs) / 2 * sight.side).long().clamp(max=sight.side - 1).T
    areas = (highs - lows).prod(1)

    def holds_many(thing: Candidate) -> bool:
        inside = thing.logits > 0
        own = probabilities[:, list(words).index(thing.label)] * inside[rows, columns]
        likely = own > max(_MEMBERS_SHARE * float(own.max()), _LEAST_PROBABILITY)
        return int((likely & (areas < inside.float().mean() / _CROWD)).sum()) >= _CROWD

    return holds_many


def _weighed(net: Tensor, in_favour: Tensor) -> Tensor:
    """A few votes in favour count for much: clothes outvote a person's face."""
    return net / 2 + in_favour.sqrt()


def _support(masks: Tensor, votes: Tensor) -> Tensor:
    """Masks × classes."""
    areas, parts = masks.sum((1, 2))[:, None].clamp(min=1), []
    for planes in votes.split(64):
        planes = resized(planes, masks.shape[-1])
        net, in_favour = (shared_pixels(masks, p) / areas for p in (planes, planes.clamp(min=0)))
        parts.append(_weighed(net, in_favour))
    return torch.cat(parts, dim=1)


def _trust(areas: Tensor) -> Tensor:
    return (areas / _SMALL).sqrt().clamp(max=1)[:, None]


def _within_reach(corners: Tensor, votes: Tensor) -> Tensor:
    """Boxes × classes: about the most that a mask in each box could gain by the votes."""
    in_favour, best = resized(votes, _COARSE).clamp(min=0), []
    for left, top, right, bottom in (corners * _COARSE).long().clamp(max=_COARSE - 1).tolist():
        near = in_favour[:, top : bottom + 1, left : right + 1]
        best.append(near.amax((1, 2)).minimum(near.mean((1, 2)) / _USUAL_FILL))
    most = torch.stack(best)
    return _trust((corners[:, 2:] - corners[:, :2]).prod(1)) * _weighed(most, most)


def _scores(
    outlines: Outlines, odds: Tensor, votes: Tensor, weight: float
) -> tuple[Tensor, Tensor]:
    """Each prompt's logits, and its score for each class."""
    logits, ratings = best_answers(outlines)
    trust = _trust((masks := logits > 0).float().mean((1, 2)))
    quality = (ratings * steadiness(logits, 1).sqrt()).clamp(min=0.01).log()
    judgement = weight * trust * _support(masks, votes)
    return logits, (odds + judgement + quality[:, None]).sigmoid()


def _ranked(logits: Tensor, scores: Tensor, labels: Sequence[int]) -> Iterator[Candidate]:
    """A part of a better object, or another name for one, comes out under the default score."""
    scores, columns = scores.topk(min(_CLASSES_A_MASK, len(labels)))
    shared = shared_pixels(logits > 0, logits > 0)
    areas = shared.diagonal()
    within = (shared > _MOSTLY_WITHIN * areas[:, None]).numpy()
    same = (_ious(shared, areas) > _SAME_MASK).numpy()
    taken = np.zeros((len(logits), len(labels)), bool)
    for place in scores.flatten().argsort(descending=True, stable=True).tolist():
        row, rank = divmod(place, scores.shape[1])
        column, score = int(columns[row, rank]), float(scores[row, rank])
        if not areas[row] or taken[same[row], column].any():
            continue
        if taken[within[row], column].any():
            score *= _DOUBTFUL / 2
        elif taken[same[row]].any():
            score = _DOUBTFUL * math.tanh(score / _DOUBTFUL)
        taken[row, column] = True
        yield Candidate(labels[column], logits[row], score)


def detected(
    sight: Sight,
    words: Mapping[int, Sequence[str]],
    votes: Tensor,
    min_score: float,
    judge_weight: float = _JUDGE_WEIGHT,
) -> list[Candidate]:
    """Of the classes with these labels. `votes` has a plane of any size for every class."""
    labels, probabilities = list(words), _probabilities(sight, words)
    if not (chosen := _distinct(sight.detections.corners, probabilities.amax(1))):
        return []
    corners, votes = sight.detections.corners[chosen], votes[labels]
    odds = probabilities[chosen].log() - _EVEN_ODDS
    # SAM is not asked about a box that is unlikely to score enough.
    hopeful = (odds + judge_weight * _within_reach(corners, votes)).sigmoid().amax(1) >= min_score
    logits = None
    for share in (_SECOND_CHANCE, 1):  # shown its own first answer, SAM mends it
        if not hopeful.any():
            return []
        corners, odds, before = corners[hopeful], odds[hopeful], logits
        prompts = [box_prompt(*box) for box in corners.tolist()]
        outlines = sight.outline(prompts, None if before is None else before[hopeful])
        logits, scores = _scores(outlines, odds, votes, judge_weight)
        hopeful = scores.amax(1) >= share * min_score
    assert logits is not None
    return [each for each in _ranked(logits, scores, labels) if each.score >= min_score]
