"""Objects by words: the detector proposes boxes, SAM outlines them, and our scores judge them.

docs/internals/objects.md says how the constants were chosen.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from maviseg.common.defaults import MIN_SCORE
from maviseg.models.model import running
from maviseg.objects.candidates import (
    Candidate,
    best_answers,
    box_prompt,
    resized,
    shared_pixels,
    steadiness,
)
from maviseg.objects.models import Sight

_LEAST_PROBABILITY, _SAME_BOX, _MOST_BOXES = 0.01, 0.9, 200
_MOST_DOUBTFUL = 40  # boxes, of those under the next probability
_LIKELY = 0.1
JUDGE_WEIGHT = 1.5
_SMALL = 0.005  # of the picture: the scores are too coarse to judge a smaller object fully
_SILENT = 0.06  # no box is this likely for a word that the detector doesn't know
_EVEN_ODDS = -1.0  # the confidence that scores 0.5
_CLASSES_A_MASK = 3
_MOSTLY_WITHIN, _SAME_MASK = 0.7, 0.8
# A part of a better object, or another name for it, is kept only as a doubtful candidate.
_SECOND_THOUGHT = 0.99 * MIN_SCORE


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
    """Boxes × classes, each by the best of its words."""
    detections, columns = sight.detections, []
    for own in words.values():
        with running():
            vectors = [v for v in map(sight.models.detector.vector, own) if v is not None]
        logits = detections.logits(torch.stack(vectors)) if vectors else detections.shifts - 1e4
        columns.append(logits.amax(1).sigmoid())
    return torch.stack(columns, dim=1)


def unseen(sight: Sight, words: Mapping[int, Sequence[str]]) -> list[int]:
    """The classes that are either absent, or unknown to the detector."""
    best = _probabilities(sight, words).amax(0).tolist()
    return [label for label, each in zip(words, best, strict=True) if each < _SILENT]


def _support(masks: Tensor, votes: Tensor) -> Tensor:
    """Masks × classes. A few votes in favour count for much: clothes outvote a person's face."""
    areas, parts = masks.sum((1, 2))[:, None].clamp(min=1), []
    for planes in votes.split(64):
        planes = resized(planes, masks.shape[-1])
        net, in_favour = (shared_pixels(masks, p) / areas for p in (planes, planes.clamp(min=0)))
        parts.append(net / 2 + in_favour.sqrt())
    return torch.cat(parts, dim=1)


def detected(
    sight: Sight, words: Mapping[int, Sequence[str]], votes: Tensor, min_score: float
) -> list[Candidate]:
    """Of the classes with these labels. `votes` has a plane of any size for every class."""
    labels, probabilities = list(words), _probabilities(sight, words)
    if not (chosen := _distinct(corners := sight.detections.corners, probabilities.amax(1))):
        return []
    prompts = [box_prompt(*box) for box in corners[chosen].tolist()]
    # Shown its own first answer, SAM mends it.
    first = best_answers(sight.outline(prompts))[0]
    logits, ratings = best_answers(sight.outline(prompts, first))
    masks = logits > 0
    areas = masks.sum((1, 2)).float()
    trust = (areas / (_SMALL * sight.side**2)).sqrt().clamp(max=1)
    quality = (ratings * steadiness(logits, 1).sqrt()).clamp(min=0.01).log()
    judgement = JUDGE_WEIGHT * trust[:, None] * _support(masks, votes[labels])
    confidence = probabilities[chosen].log() + judgement + quality[:, None]
    scores, columns = (confidence - _EVEN_ODDS).sigmoid().topk(min(_CLASSES_A_MASK, len(labels)))

    shared = shared_pixels(masks, masks)
    within = (shared > _MOSTLY_WITHIN * areas[:, None]).numpy()
    same = (_ious(shared, areas) > _SAME_MASK).numpy()
    found, taken = [], np.zeros((len(masks), len(labels)), bool)
    for place in scores.flatten().argsort(descending=True, stable=True).tolist():
        row, rank = divmod(place, scores.shape[1])
        column, score = int(columns[row, rank]), float(scores[row, rank])
        if not areas[row] or taken[same[row], column].any():
            continue
        if taken[within[row], column].any():
            score *= _SECOND_THOUGHT / 2
        elif taken[same[row]].any():
            score = _SECOND_THOUGHT * math.tanh(score / _SECOND_THOUGHT)
        taken[row, column] = True
        if score >= min_score:
            found.append(Candidate(labels[column], logits[row], score))
    return found
