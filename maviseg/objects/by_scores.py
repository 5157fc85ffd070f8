"""Objects where a class's scores lead: points there prompt SAM, and the scores choose its masks."""

import heapq
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from maviseg.common.defaults import MIN_SCORE
from maviseg.core.objects import Object, pieces_of
from maviseg.core.specks import opencv
from maviseg.objects.candidates import Candidate, best_answers, box_around, votes_of
from maviseg.objects.models import Prompt, Sight
from maviseg.objects.sam import INSIDE

_ROUNDS, _MOST_PROMPTS = 4, 400
_LEAST_DEPTH, _SPACING = 1.9, 12  # in 128ths of the side
_LEAST_VOTE = 0.1  # over the pixels that a mask adds
_NEARLY_AS_GOOD = 0.15  # of SAM's rating
_MOSTLY_NEW = 0.5
_LEAST_RATING = 0.5
_SURROUNDED, _MUCH_THE_SAME = 0.5, 0.75
_FILL_DEPTH, _FILL_EDGE = 1.9, 0.5


def depths_of(region: np.ndarray) -> np.ndarray:
    """Each pixel's distance from its outline, in 128ths of the side."""
    cv2 = opencv()
    depths = cv2.distanceTransform(np.pad(region, 1).view(np.uint8), cv2.DIST_L2, 3)
    return depths[1:-1, 1:-1] * 128 / len(region)


def point_prompt(x: int, y: int, side: int) -> Prompt:
    """On a coarser grid, so that the next call will often ask for the same one."""
    return (((x // 2 * 2 + 1) / side, (y // 2 * 2 + 1) / side, INSIDE),)


def _points_in(region: np.ndarray, tried: np.ndarray) -> list[Prompt]:
    """The deepest ones, each outside the others' reach. They are marked as `tried`."""
    depths, side, points = depths_of(region), len(region), []
    peaks = (depths >= opencv().dilate(depths, np.ones((5, 5), np.uint8))) & (depths > _LEAST_DEPTH)
    numbers = opencv().connectedComponents(region.view(np.uint8))[1]
    rows, columns = np.ogrid[:side, :side]
    for y, x in np.argwhere(peaks)[np.argsort(-depths[peaks], kind="stable")].tolist():
        if not tried[y, x]:
            reach = max(1.5 * depths[y, x], _SPACING) * side / 128
            tried |= ((rows - y) ** 2 + (columns - x) ** 2 < reach**2) & (numbers == numbers[y, x])
            points.append(point_prompt(x, y, side))
    return points


def middles_of(region: np.ndarray) -> list[Prompt]:
    """The deepest point of each piece that is no sliver."""
    depths, points = depths_of(region), []
    for piece in pieces_of(Object("", 0, 0, region)):
        if (own := depths[piece.window] * piece.inside).max() > _LEAST_DEPTH:
            y, x = np.unravel_index(own.argmax(), own.shape)
            points.append(point_prompt(piece.left + int(x), piece.top + int(y), len(region)))
    return points[:_MOST_PROMPTS]


def _guesses(sight: Sight, prompts: Sequence[Prompt]) -> list[tuple[Tensor, float]]:
    """Those that SAM rates nearly as well as its best. The others are often several objects."""
    logits, ratings = (each[:, 1:] for each in sight.outline(prompts))
    good = ratings >= (ratings.amax(1, keepdim=True) - _NEARLY_AS_GOOD).clamp(min=_LEAST_RATING)
    return list(zip(logits[good], ratings[good].tolist(), strict=True))


def _chosen(
    pool: Sequence[tuple[int, Tensor, float]], leads: Tensor, free: np.ndarray
) -> list[Candidate]:
    """Again and again, the mask whose free pixels have the most votes. It takes them."""
    votes, certainty = (each.flatten(1).numpy() for each in (votes_of(leads), leads.sigmoid()))
    pixels, flat = [np.flatnonzero(logits.numpy() > 0) for _, logits, _ in pool], free.ravel()
    queue, found = [(-np.inf, number) for number in range(len(pool))], []
    while queue:
        label, logits, rating = pool[number := heapq.heappop(queue)[1]]
        new = pixels[number][flat[pixels[number]]]
        total = float(votes[label, new].sum())
        if len(new) <= _MOSTLY_NEW * len(pixels[number]) or total <= _LEAST_VOTE * len(new):
            continue
        if queue and (worth := -total * rating**2, number) > queue[0]:
            heapq.heappush(queue, (worth, number))
            continue
        own = logits.where(torch.from_numpy(free), logits.clamp(max=-1))
        found.append(Candidate(label, own, rating * float(certainty[label, new].mean())))
        flat[new] = False
    return found


def prompted(
    sight: Sight,
    leads: Tensor,
    labels: Sequence[int],
    taken: np.ndarray,
    clicks: Sequence[tuple[int, int, int]] = (),
) -> list[Candidate]:
    """Outside what is `taken`. No mask holds another class's click, given as (label, x, y)."""
    leading = (leads > 0).numpy()
    labels = [label for label in labels if leading[label].any()]
    tried = {label: np.zeros_like(taken) for label in labels}
    pool, found, free, left = list[tuple[int, Tensor, float]](), [], ~taken, _MOST_PROMPTS
    for _ in range(_ROUNDS):
        before = left
        for label in labels:
            if prompts := _points_in(leading[label] & free, tried[label])[:left]:
                left -= len(prompts)
                pool += [
                    (label, logits, rating)
                    for logits, rating in _guesses(sight, prompts)
                    if not any(logits[y, x] > 0 for other, x, y in clicks if other != label)
                ]
        if left == before:
            break
        found = _chosen(pool, leads, free := ~taken)
    return polished(sight, found)


def polished(sight: Sight, found: Sequence[Candidate]) -> list[Candidate]:
    """A box gives a cleaner mask than a point. Each takes its box's, if that is much the same."""
    if not found:
        return []
    kept, boxes = [], [box_around(each.logits > 0) for each in found]
    for each, logits in zip(found, best_answers(sight.outline(boxes))[0], strict=True):
        old, new = each.logits > 0, logits > 0
        same = (old & new).sum() > _MUCH_THE_SAME * (old | new).sum()
        kept.append(each._replace(logits=logits) if same else each)
    return kept


def remaining(leads: Tensor, labels: Sequence[int], taken: np.ndarray) -> list[Candidate]:
    """The pieces that none of SAM's masks fitted, but for slivers along what is `taken`."""
    found, side = [], len(taken)
    near = depths_of(~taken) < 2 * _FILL_DEPTH if taken.any() else taken
    for label in labels:
        region = (leads[label] > 0).numpy() & ~taken
        for piece in pieces_of(Object("", 0, 0, region)):
            if near[piece.window][piece.inside].mean() < _FILL_EDGE:
                inside = torch.from_numpy(piece.packed((side, side)).mask)
                logits = (2 * leads[label]).clamp(-8, 8)
                score = float(leads[label][inside].sigmoid().mean())
                found.append(Candidate(label, logits.where(inside, -logits.abs()), score))
    return found


def absorbed(found: Sequence[Candidate], added: Sequence[Candidate]) -> list[Candidate]:
    """Both lists. One that was `added` joins an object of its class that surrounds it."""
    kept = list(found)
    for each in sorted(added, key=lambda each: -int((each.logits > 0).sum())):
        inside = (each.logits > 0).numpy()
        grown = opencv().dilate(inside.view(np.uint8), np.ones((5, 5), np.uint8)).view(bool)
        ring = np.nonzero(grown & ~inside)
        for place, other in enumerate(kept):
            comparable = other.label == each.label and other.score >= MIN_SCORE
            if comparable and (other.logits.numpy()[ring] > 0).sum() > _SURROUNDED * len(ring[0]):
                kept[place] = other._replace(logits=other.logits.maximum(each.logits))
                break
        else:
            kept.append(each)
    return kept
