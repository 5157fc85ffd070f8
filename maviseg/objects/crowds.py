"""Splitting a mask that is really many like things, such as touching cells, into those."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from maviseg.common.defaults import MIN_SCORE
from maviseg.core.specks import opencv
from maviseg.objects.by_scores import point_prompt
from maviseg.objects.candidates import Candidate
from maviseg.objects.models import Sight

_LEAST_CROWD, _LARGEST_MEMBER = 0.04, 1 / 6  # of the picture, and of the crowd
_PROBES = 5, 20  # the first few rule most masks out
_LEAST_RATING, _LEAST_SOLIDITY = 0.8, 0.9
_SIZE_RATIO, _FULL_SIZE = 2.5, 0.9  # between a member and the usual one
_MOSTLY, _ENOUGH = 0.5, 0.2  # the rest of a crowd is its gaps
_LEAST_FILLED, _COUNTLESS = 0.5, 40  # a bus has fewer windows, and they fill less of it
_MOST_PROMPTS, _BATCH = 1500, 32

Member = tuple[Tensor, float]  # its logits and its rating


def _area(member: Member) -> int:
    return int((member[0] > 0).sum())


def _is_solid(mask: np.ndarray) -> bool:
    """Whether it fills most of its convex hull."""
    cv2 = opencv()
    hull = cv2.convexHull(cv2.findNonZero(mask.view(np.uint8)))
    return bool(mask.sum() >= _LEAST_SOLIDITY * cv2.contourArea(hull))


def _members_at(
    sight: Sight, points: Sequence[Sequence[int]], least: float, most: float
) -> list[Member]:
    """At each (y, x), the largest of SAM's sure guesses that has such an area, if any has."""
    outlines, members = sight.outline([point_prompt(x, y, sight.side) for y, x in points]), []
    for logits, ratings in zip(outlines.logits[:, 1:], outlines.ratings[:, 1:], strict=True):
        areas = (logits > 0).sum((1, 2))
        areas *= (ratings >= _LEAST_RATING) & (least <= areas) & (areas <= most)
        if areas[best := areas.argmax()] and _is_solid((logits[best] > 0).numpy()):
            members.append((logits[best], float(ratings[best])))
    return members


def _usual_area(sight: Sight, inside: np.ndarray, clicked: Sequence[Sequence[int]]) -> float | None:
    """Of its members, if it is a crowd. Each (y, x) that was `clicked` as part of it is in one."""
    most = _LARGEST_MEMBER * inside.sum()
    if not all(_members_at(sight, [point], 4, most) for point in clicked):
        return None
    # In one order for every mask, so that the next click will often ask for the same ones.
    order = np.random.default_rng(0).permutation(inside.size)
    probes = np.transpose(
        np.divmod(order[inside.ravel()[order]][: _PROBES[-1]], sight.side)
    ).tolist()
    for count in _PROBES:
        members = _members_at(sight, probes[:count], 4, most)
        if len(members) < _ENOUGH * count:
            return None
    areas = np.array(list(map(_area, members)))
    alike = np.abs(np.log(areas / np.median(areas))) < math.log(_SIZE_RATIO) / 2
    return float(np.median(areas)) if alike.sum() >= _ENOUGH * count else None


def _members(sight: Sight, inside: np.ndarray, usual: float) -> list[Member]:
    """There are none unless they make up most of it, or are too many to be its parts."""
    step, free, members = max(round(math.sqrt(usual) / 2), 2), np.ones_like(inside), []
    lattice = np.argwhere(inside[step // 2 :: step, step // 2 :: step]) * step + step // 2
    waiting = np.random.default_rng(0).permutation(lattice)
    smaller = list[Member]()  # perhaps parts, so they wait for a better point

    def take(member: Member) -> None:
        if free[mask := (member[0] > 0).numpy()].mean() > 1 - _MOSTLY / 2:
            members.append(member)
            free[mask] = False

    for _ in range(_MOST_PROMPTS // _BATCH):
        if not len(waiting := waiting[free[tuple(waiting.T)]]):
            break
        points, waiting = waiting[:_BATCH].tolist(), waiting[_BATCH:]
        for member in _members_at(sight, points, usual / _SIZE_RATIO, usual * _SIZE_RATIO):
            (take if _area(member) >= _FULL_SIZE * usual else smaller.append)(member)
    for member in sorted(smaller, key=_area, reverse=True):
        take(member)
    return members if free[inside].mean() < 1 - _LEAST_FILLED or len(members) >= _COUNTLESS else []


def split(
    sight: Sight,
    found: Sequence[Candidate],
    clicks: Sequence[tuple[int, int, int]],
    may_be_one: Callable[[Candidate], bool] = bool,
) -> list[Candidate]:
    """No member holds another class's click, given as (label, x, y), or repeats another object."""
    single, members = [], []
    for each in found:
        inside = (each.logits > 0).numpy()
        large = each.score >= MIN_SCORE and inside.mean() >= _LEAST_CROWD
        clicked = [(y, x) for label, x, y in clicks if label == each.label and inside[y, x]]
        usual = _usual_area(sight, inside, clicked) if large and may_be_one(each) else None
        if usual and (own := _members(sight, inside, usual)):
            members += [
                Candidate(each.label, logits, max(each.score * rating, MIN_SCORE))
                for logits, rating in own
                if not any(logits[y, x] > 0 for label, x, y in clicks if label != each.label)
            ]
        else:
            single.append(each)
    taken = {each.label: np.zeros((sight.side,) * 2, bool) for each in members}
    for each in single:
        if each.label in taken and each.score >= MIN_SCORE:
            taken[each.label] |= (each.logits > 0).numpy()
    for each in members:
        if taken[each.label][mask := (each.logits > 0).numpy()].mean() < _MOSTLY:
            single.append(each)
            taken[each.label] |= mask
    return single
