"""The words that the background is made of, and which of them step aside for a user's own.

A word's score says little alone: it is only higher or lower than another's. So a thing is taken to
be absent where some other everyday word, a *rival*, fits better.
"""

import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path

from torch import Tensor

from maviseg.common.names import name_key
from maviseg.core.vocabulary import Vocabulary, require_names
from maviseg.io.files import PathLike

Groups = tuple[tuple[str, ...], ...]  # the words of a group step aside together
Rivals = PathLike | Sequence[str]


def _groups(text: str) -> Groups:
    return tuple(tuple(group.strip().split("|")) for group in text.split(","))


SCENERY = _groups(
    """sky|clouds|overcast sky|sunset|fog, water|sea|river|lake|pond|waves, grass|field|meadow,
    tree|forest|branch|leaves|bushes|hedge, ground|dirt|soil|mud|gravel, sand|beach|desert,
    rock|cliff|stones, mountain|hill, snow|ice, hay|straw, road|street|asphalt|parking lot|runway,
    pavement|sidewalk|platform, railway track, bridge, building|house|tower|roof|skyline,
    fence|railing|gate, wall|brick wall|wallpaper, floor|wooden floor|tiles|carpet|rug, ceiling,
    window, door, stairs, curtain|blinds, blanket|fabric|towel|tablecloth, wood, concrete,
    shadow|darkness, blur|background"""
)
# Whole things only: a part, such as "wheel" or "shirt", would cut holes in what it belongs to.
THINGS = _groups(
    """person|man|woman|child, dog, cat, bird, horse, cow, sheep|goat, pig, deer, bear, elephant,
    monkey, rabbit, fish, insect, lizard, car, truck, bus, train, bicycle, motorcycle, airplane,
    boat, tractor, chair, sofa, bench, table|desk, bed, pillow|cushion, shelf|bookcase,
    cabinet|cupboard, countertop, lamp, mirror, picture frame|painting|poster, clock, fireplace,
    radiator, television, computer|laptop, keyboard, phone, camera, refrigerator, stove|oven, sink,
    toilet, bathtub, machine, tool, cable, bottle, cup|drinking glass, plate|bowl, cutlery,
    cooking pot, food|bread|cake|meat, fruit, vegetable, plant, flowers, vase, book, paper, box,
    bag|suitcase, basket, bin|bucket, toy, ball, musical instrument, umbrella, tent, cage, flag,
    sign|text, pole|street light, traffic light, statue, fire|smoke"""
)
# These fit any scenery better than its own name does, so they step aside for all of it.
_CATCH_ALLS = "ground", "background"
# A family's name is never scored. Asking for it makes all its members step aside.
FAMILIES = {
    "animal": "dog cat bird horse cow sheep pig deer bear elephant monkey rabbit fish lizard",
    "pet": "dog cat bird rabbit",
    "livestock": "horse cow sheep pig",
    "vehicle": "car truck bus train bicycle motorcycle airplane boat tractor",
    "furniture": "chair sofa bench table bed shelf cabinet",
    "vegetation": "grass tree plant flowers",
    "food": "food fruit vegetable",
}
# Cosines of centred vectors. Words this close mean the same: "couch" and "sofa" are at 0.92.
_SAME = 0.75
# Failing that, a word's nearest rivals go, unless even they are unrelated. "pedestrian" is at 0.43
# from "street" and 0.40 from "person".
_RELATED, _NEARLY_AS_NEAR = 0.28, 0.9


def words_of(groups: Groups) -> list[str]:
    return [word for group in groups for word in group]


def read_rivals(rivals: Rivals | None) -> Groups:
    """From a file, or from a list such as ["sky|clouds", "wall"]. By default, the built-in list."""
    if rivals is None:
        return SCENERY + THINGS
    if not isinstance(rivals, str | os.PathLike):
        return tuple(Vocabulary.of(require_names("rivals", rivals)).classes.values())
    return tuple(Vocabulary.read(Path(rivals)).classes.values())


def remaining(
    groups: Groups, asked: Sequence[str], vectors: Callable[[Sequence[str]], Tensor]
) -> list[str]:
    """The rivals that mean none of the words `asked` for. `vectors` gives K×d unit rows."""
    if not asked:
        return words_of(groups)
    # The built-in words are always measured, so that a short list doesn't make a far word nearest.
    known = list(dict.fromkeys(words_of(groups + SCENERY + THINGS)))
    meant, scenery_is_meant = set[str](), False
    own = vectors(asked)
    for cosines, kinship in zip(
        own @ vectors(known).T, own @ vectors(list(FAMILIES)).T, strict=True
    ):
        nearest = float(cosines.max())
        near = cosines >= min(max(_NEARLY_AS_NEAR * nearest, _RELATED), _SAME)
        meant.update(map(name_key, itertools.compress(known, near.tolist())))
        scenery_is_meant |= nearest >= _RELATED and known[cosines.argmax()] in words_of(SCENERY)
        if kinship.max() >= max(nearest - 1e-3, _SAME):  # "food" is both a rival and a family
            meant.update(list(FAMILIES.values())[int(kinship.argmax())].split())
    staying = words_of(tuple(each for each in groups if meant.isdisjoint(map(name_key, each))))
    return [word for word in staying if not (scenery_is_meant and name_key(word) in _CATCH_ALLS)]
