"""Phrases that a model will ignore part of: it scores each patch by its look alone."""

import re
import warnings
from collections.abc import Iterable

_SIDES = "left|right|top|bottom|middle|cent(?:er|re)|front|back|foreground|background|corner|side"
_OF_PLACE = re.compile(
    rf"\b(?:(?:on|to|at|in) (?:the )?(?:far |upper |lower )?(?:{_SIDES})\b"
    r"|(?:left|right|top|bottom)-?most\b|(?:nearest|closest|farthest|furthest) "
    r"|(?<=\w )(?:next to|behind|above|below|under|beneath|beside|between|near|left of|right of) )"
    r"|^(?:the )?(?:left|right|upper|lower) |^the (?:top|bottom|middle|front) "
)
_OF_NEGATION = re.compile(
    r"\b(?:not|no|without|except|other than|(?:any|every)thing but) |\bnon[- ]|n['’]t "
)
_IGNORED = {
    "words of place, and marks such things wherever they are. Click on the one you mean": _OF_PLACE,
    "negation, and may mark just what it rules out. Name that as a class of its own": _OF_NEGATION,
}


def warn_of_ignored_words(phrases: Iterable[str]) -> None:
    for phrase in phrases:
        for consequence, pattern in _IGNORED.items():
            if found := pattern.search(phrase.lower()):
                words = found[0].strip()
                warnings.warn(
                    f"{phrase!r} has {words!r}, but the model ignores {consequence}", stacklevel=1
                )
