"""Classes that a photograph was never searched for, and so may hold unmarked."""

import functools
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence

from maviseg.masks.mask import Mask, class_key, is_a_thing, some_of


@functools.lru_cache(maxsize=64)
def _lacking(listed: tuple[str, ...], classes: tuple[str, ...]) -> tuple[str, ...]:
    keys = set(map(class_key, listed))
    return tuple(name for name in classes if is_a_thing(name) and class_key(name) not in keys)


def unsearched(mask: Mask, classes: Sequence[str]) -> tuple[str, ...]:
    """Only a mask that lists its classes can tell."""
    return _lacking(mask.classes, tuple(classes)) if mask.lists_classes else ()


def warn_of_unsearched(masks: Iterable[Mask], classes: Sequence[str], outcome: str) -> None:
    groups, classes = defaultdict(list), tuple(classes)
    for mask in masks:
        groups[unsearched(mask, classes)].append(mask.title)
    for names, titles in groups.items():
        if names:
            warnings.warn(
                f"{len(titles):,} of the photographs {'was' if len(titles) == 1 else 'were'} never "
                f"searched for {some_of(names, 20)}, so any there is {outcome}: {some_of(titles)}. "
                "Segment them with all the classes, or leave those out with --leave-out",
                stacklevel=1,
            )
