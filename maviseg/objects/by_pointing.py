"""Objects that a user points at: SAM is told the clicks or the box."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from maviseg.common.defaults import MIN_SCORE
from maviseg.core.specks import opencv
from maviseg.objects.by_scores import depths_of, middles_of, polished
from maviseg.objects.candidates import (
    Candidate,
    best_answers,
    box_around,
    box_prompt,
    shared_pixels,
)
from maviseg.objects.models import Prompt, Sight
from maviseg.objects.sam import INSIDE, OUTSIDE

Click = tuple[int, float, float]  # its label, and its x and y as shares of the sides

_SURE = 6.0  # SAM's logits count up to this, so that our lead can outvote them
_LEAD_WEIGHT, _LONGEST_LEAD = 3.0, 2.0
_LEAST_SCORE = 0.5  # of what a person has pointed at
_MOST_CLICKS = 24  # that SAM is told at once
_AS_GOOD, _MOSTLY = 0.05, 0.7
_AS_WHOLE = 0.3  # SAM rates a part higher than the whole, by up to this
_HINT = 2.0  # the logit that an earlier outline is given: SAM can still go against it


def on_grid(clicks: Sequence[Click], side: int) -> list[tuple[int, int, int]]:
    return [(label, int(x * side), int(y * side)) for label, x, y in clicks]


def _prompt(label: int, clicks: Sequence[Click]) -> Prompt:
    return tuple((x, y, INSIDE if own == label else OUTSIDE) for own, x, y in clicks)


def _pull(lead: Tensor) -> Tensor:
    usual = lead.abs().median().clamp(min=1e-6)
    return _LEAD_WEIGHT * (lead / usual).clamp(-_LONGEST_LEAD, _LONGEST_LEAD)


def _joint(logits: Tensor, pull: Tensor) -> Tensor:
    return logits.clamp(-_SURE, _SURE) + pull


def _first_answer(sight: Sight, click: Click, pull: Tensor) -> tuple[Tensor, Tensor]:
    """One click is vague, so our own mask chooses among SAM's."""
    logits, ratings = (each[0] for each in sight.outline([_prompt(click[0], [click])]))
    masks, ours = logits > 0, pull > 0
    worth = ratings * (masks & ours).sum((1, 2)) / (masks | ours).sum((1, 2)).clamp(min=1)
    best = int(worth.argmax())
    return logits[best], ratings[best]


def clicked(
    sight: Sight,
    label: int,
    clicks: Sequence[Click],
    leads_after: Callable[[Sequence[Click]], Tensor],
) -> Candidate:
    """All that a class's clicks point at, as one mask.

    SAM does best if it is told one more click at a time, in the order that they were made. Only
    each class's own order is known, so the next click is taken to be the one that mends most.
    """
    waiting = {own: [each for each in clicks if each[0] == own] for own, _, _ in clicks}
    told = [waiting[label].pop(0)]
    pull = _pull(leads_after(told)[label])
    logits, rating = _first_answer(sight, told[0], pull)
    start = pull.numpy().tobytes()  # which tells the rest of the query from any other

    def error(click: Click) -> float:
        ((own, x, y),) = on_grid([click], sight.side)
        wrong = (_joint(logits, pull) > 0).numpy() != (own == label)
        return float(depths_of(wrong)[y, x])

    while len(told) < min(len(clicks), _MOST_CLICKS):
        following = max((each[0] for each in waiting.values() if each), key=error)
        told.append(waiting[following[0]].pop(0))
        if (key := (start, *told)) not in sight.kept:
            outlines = sight.outline([_prompt(label, told)], _joint(logits, pull)[None])
            sight.kept[key] = (
                *(each[0] for each in best_answers(outlines)),
                _pull(leads_after(told)[label]),
            )
        logits, rating, pull = sight.kept[key]
    whole = _joint(logits, _pull(leads_after(clicks)[label]))
    return Candidate(label, whole, max(float(rating), _LEAST_SCORE))


def _seeds(sight: Sight, whole: Candidate, clicks: Sequence[Click]) -> list[Candidate]:
    """The separate things that SAM sees at a mask's clicks, and in the middle of its pieces."""
    inside = whole.logits > 0
    points = [(x, y) for label, x, y in clicks if label == whole.label][:_MOST_CLICKS]
    prompts: list[Prompt] = [((x, y, INSIDE),) for x, y in points]
    if len(middles := middles_of(inside.numpy())) > 1:
        prompts += middles
    if len(prompts) < 2:
        return []
    logits, ratings = (each[:, 1:] for each in sight.outline(prompts))
    good = ratings >= ratings.amax(1, keepdim=True) - _AS_GOOD
    areas = ((logits > 0) & inside).sum((2, 3)) * good
    seeds, free = [], inside.clone()
    for row in areas.amax(1).argsort(descending=True, stable=True):
        mask = logits[row, (largest := areas[row].argmax())] > 0
        if (mask & free).sum() > _MOSTLY * (mask & inside).sum() > _MOSTLY * mask.sum() / 3:
            seeds.append(Candidate(whole.label, logits[row, largest], float(ratings[row, largest])))
            free &= ~mask
    return seeds if free.sum() < (1 - _MOSTLY) * inside.sum() else []


def apart(sight: Sight, whole: Candidate, clicks: Sequence[Click]) -> list[Candidate]:
    """A class's clicks may be on several objects. One with no click keeps SAM's own outline."""
    if len(seeds := _seeds(sight, whole, clicks)) < 2:
        return [whole]
    seeds = polished(sight, seeds)
    cv2, owners = opencv(), torch.stack([seed.logits for seed in seeds]).max(0)
    # Each pixel that no seed holds goes with the nearest one that does.
    unowned = (owners.values <= 0).numpy()
    _, nearest = cv2.distanceTransformWithLabels(
        unowned.view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    numbers = torch.from_numpy(owners.indices.numpy()[~unowned][nearest - 1])
    for label, x, y in on_grid(clicks, sight.side):
        if label == whole.label or owners.values[y, x] > 0:
            share = whole.logits.where(numbers == numbers[y, x], -whole.logits.abs())
            seeds[numbers[y, x]] = whole._replace(logits=share)
    return seeds


def merged(found: Sequence[Candidate], pointed: Sequence[Candidate]) -> list[Candidate]:
    """What was pointed at takes in the objects of its class that are much the same."""
    rest, joined = list(found), []
    for each in pointed:
        alike = [_is_much_the_same(each, other) for other in rest]
        same = [each, *itertools.compress(rest, alike)]
        logits = torch.stack([one.logits for one in same]).amax(0)
        joined.append(Candidate(each.label, logits, max(one.score for one in same)))
        rest = [other for other, is_alike in zip(rest, alike, strict=True) if not is_alike]
    return joined + rest


def _is_much_the_same(first: Candidate, second: Candidate) -> bool:
    a, b = first.logits > 0, second.logits > 0
    comparable = first.label == second.label and second.score >= MIN_SCORE
    return comparable and bool(2 * (a & b).sum() > min(a.sum(), b.sum()))


def corrected(sight: Sight, thing: Candidate, clicks: Sequence[Click], lead: Tensor) -> Candidate:
    """Less what other classes' clicks in it point at."""
    places = on_grid(clicks, sight.side)
    against = [
        click
        for click, (label, x, y) in zip(clicks, places, strict=True)
        if label != thing.label and thing.logits[y, x] > 0
    ]
    if not against:
        return thing
    prompt = _prompt(thing.label, against[:_MOST_CLICKS]) + box_around(thing.logits > 0)
    logits = best_answers(sight.outline([prompt], thing.logits[None]))[0][0]
    return thing._replace(logits=_joint(logits, _pull(lead).clamp(max=0)))


def boxed(sight: Sight, label: int, box: Sequence[float], clicks: Sequence[Click]) -> Candidate:
    """The clicks are those in the box."""
    prompts = [_prompt(label, clicks[:_MOST_CLICKS]) + box_prompt(*box)]
    first = best_answers(sight.outline(prompts))[0]
    logits, ratings = best_answers(sight.outline(prompts, first))
    return Candidate(label, logits[0], float(ratings[0]))


def single(sight: Sight, click: Click) -> Candidate:
    """The thing at one click: the largest of SAM's guesses that it rates about as well as any."""
    logits, ratings = (each[0, 1:] for each in sight.outline([_prompt(click[0], [click])]))
    largest = ((logits > 0).sum((1, 2)) * (ratings >= ratings.max() - _AS_WHOLE)).argmax()
    return Candidate(click[0], logits[largest], float(ratings[largest]))


def mended(sight: Sight, shares: Tensor, clicks: Sequence[Click]) -> Candidate:
    """Any outline, as its share of each of the grid's pixels, after clicks. Label 0 is inside."""
    inside = shares > 0
    for label, x, y in on_grid(clicks, sight.side):
        inside[y, x] |= label == 0
    prompt = _prompt(0, clicks[-_MOST_CLICKS:]) + box_around(inside)
    logits, ratings = best_answers(sight.outline([prompt], _HINT * (2 * shares[None] - 1)))
    return Candidate(0, logits[0], float(ratings[0]))


def replaced(found: Sequence[Candidate], drawn: Sequence[Candidate]) -> list[Candidate]:
    """A drawn object takes the place of one with the same outline, whatever that one's class."""
    if not (found and drawn):
        return [*found, *drawn]
    old, new = (torch.stack([each.logits > 0 for each in some]) for some in (found, drawn))
    shared = shared_pixels(old, new)
    same = shared > _MOSTLY * (old.sum((1, 2))[:, None] + new.sum((1, 2)) - shared)
    return [*itertools.compress(found, (~same.any(1)).tolist()), *drawn]
