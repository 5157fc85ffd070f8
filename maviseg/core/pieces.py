"""Objects from the connected pieces of labels, with scores from how far their class leads."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from maviseg.core.objects import Object, Objects, joined, pieces_of, regions_of
from maviseg.core.specks import opencv
from maviseg.core.vocabulary import background_class


def certainty_of(scores: np.ndarray) -> np.ndarray:
    """From rows × columns × classes: the sigmoid of each token's lead, in 255ths."""
    second, best = np.moveaxis(np.sort(scores, axis=2)[..., [-min(scores.shape[2], 2), -1]], 2, 0)
    return np.round(255 / (1 + np.exp(second - best))).astype(np.uint8)


def scored(piece: Object, shape: Sequence[int], certainty: np.ndarray | None) -> Object:
    """With the mean certainty of its pixels' tokens."""
    if certainty is None:
        return piece
    rows, columns = (
        (2 * np.arange(span.start, span.stop) + 1) * tokens // (2 * pixels)
        for span, tokens, pixels in zip(piece.window, certainty.shape, shape, strict=True)
    )
    mean = certainty[rows][:, columns][piece.inside].mean()
    return replace(piece, score=round(float(mean) / 255, 4))


def _numbers_of(objects: Objects) -> np.ndarray:
    """For each pixel, the index of the object that lies on top there, or -1."""
    numbers, index = np.full(objects.shape, -1, np.int32), {o: n for n, o in enumerate(objects)}
    for each in objects.bottom_up():
        numbers[each.window][each.inside] = index[each]
    return numbers


def _around(piece: Object, numbers: np.ndarray) -> np.ndarray:
    """The numbers of the pixels in it and next to it."""
    (rows, columns), (height, width) = piece.window, numbers.shape
    top, left = min(rows.start, 1), min(columns.start, 1)
    padding = (top, int(rows.stop < height)), (left, int(columns.stop < width))
    near = opencv().dilate(np.pad(piece.inside, padding).view(np.uint8), np.ones((3, 3), np.uint8))
    window = numbers[rows.start - top : rows.stop + 1, columns.start - left : columns.stop + 1]
    return window[near.view(bool)]


def agreeing(
    objects: Objects, labels: np.ndarray, classes: Sequence[str], certainty: np.ndarray | None
) -> Objects:
    """The objects, best first, changed only where these labels contradict the one on top.

    A piece that is in no object of its class joins the one that it borders most, or is a new one.
    """
    label_of = {name: label for label, name in enumerate(classes)}
    own = np.array([*(label_of.get(each.name, -1) for each in objects), -1], np.int32)
    behind, numbers = label_of.get(background_class(classes) or "", -1), _numbers_of(objects)
    changed = own[numbers] != labels
    gains: list[list[Object]] = [[] for _ in objects]
    found = []
    for label, whole in regions_of(np.where(changed, labels, behind)):
        for piece in pieces_of(replace(whole, name=classes[label])) if label != behind else ():
            near = _around(piece, numbers)
            if len(near := near[own[near] == label]):
                gains[np.bincount(near).argmax()].append(piece.packed(objects.shape))
            else:
                found.append(scored(piece, objects.shape, certainty).packed(objects.shape))
    for each, label, gained in zip(objects, own, gains, strict=False):
        rest = each.inside & ~(changed[each.window] & (labels[each.window] != label))
        if kept := joined([replace(each, pixels=rest), *gained]).trimmed():
            found.append(kept.packed(objects.shape))
    found.sort(key=lambda each: -(each.score or 0))
    return Objects(objects.shape, found, classes=tuple(classes))
