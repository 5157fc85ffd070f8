"""The order and the ids of an export's classes, settled before any mask is read."""

import warnings
from collections.abc import Mapping, Sequence

from maviseg.masks.class_list import ClassList
from maviseg.masks.mask import Mask, class_key, class_name, is_a_thing, some_of

_REMEDY = "To number them alike in every export, list them in --concepts-file"


def classes_of(masks: Sequence[Mask], class_list: ClassList) -> list[str]:
    """The class list's, then the longest list that a mask brings, then the rest by name.

    Nothing depends on which mask comes first, or on what one happens to show.
    """
    lists = {tuple(filter(is_a_thing, mask.classes)) for mask in masks if mask.lists_classes}
    # One made by clicks may add a class, which mustn't renumber the others.
    ruling = {
        tuple(filter(is_a_thing, m.classes))
        for m in masks
        if m.lists_classes and m.author != "person"
    } or lists
    longest = min(ruling, key=lambda names: (-len(names), names), default=())
    rest = sorted(
        {name for mask in masks for name in mask.classes}, key=lambda n: (class_key(n), n)
    )
    names: dict[str, str] = {}
    for name in filter(is_a_thing, (*class_list.names, *longest, *rest)):
        names.setdefault(class_key(name), class_name(name))
    given, stated = (set(map(class_key, each)) for each in (class_list.names, longest))
    disputed = any(
        set(map(class_key, each)) == stated
        and [*map(class_key, each)] != [*map(class_key, longest)]
        for each in ruling
    )
    loose = [
        name for key, name in names.items() if key not in given and (disputed or key not in stated)
    ]
    if loose and len(names) > 1:
        warnings.warn(f"the masks give no one order for {some_of(loose)}. {_REMEDY}", stacklevel=1)
    return list(names.values())


def category_ids(classes: Sequence[str], masks: Sequence[Mask], class_list: ClassList) -> list[int]:
    """For COCO: the class list's, or without one those of the masks' own files, or from 1."""
    keys = list(map(class_key, classes))

    def stated(tables: Sequence[Mapping[str, int]]) -> set[tuple[str, int]]:
        return {
            (class_key(n), id)
            for table in tables
            for n, id in table.items()
            if class_key(n) in keys
        }

    theirs = stated(list({id(mask.ids): mask.ids for mask in masks}.values()))
    wanted = stated([class_list.ids]) if class_list.words else theirs
    chosen = (
        dict(wanted) if len(dict(wanted)) == len({id for _, id in wanted}) == len(wanted) else {}
    )
    if (lowest := min(chosen.values(), default=1)) < 1:  # some readers take 0 for none
        chosen = {key: id + 1 - lowest for key, id in chosen.items()}
    highest = max(chosen.values(), default=0)
    chosen |= {key: id for id, key in enumerate((k for k in keys if k not in chosen), highest + 1)}
    if changed := sorted(f"{key} {id} as {chosen[key]}" for key, id in theirs if chosen[key] != id):
        warnings.warn(
            "category ids are renumbered, to be distinct, from 1, and those of any class list: "
            + some_of(changed),
            stacklevel=1,
        )
    return [chosen[key] for key in keys]
