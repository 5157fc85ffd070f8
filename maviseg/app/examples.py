"""The bank of a tab that has no folder: the command's own, and the tab's done photographs."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import replace

import maviseg
from maviseg.app.cache import Cache, DroppedError
from maviseg.app.models import Setup
from maviseg.app.work import Given, Work
from maviseg.common.names import name_key
from maviseg.core.prototypes import digest_of_bank
from maviseg.review.carrying import example_of, merged
from maviseg.review.picture import Picture

Bank = maviseg.PrototypeBank


@functools.lru_cache(maxsize=1)
def id_of_given(bank: Bank) -> str:
    """By its content, or a tab from before a restart would put its names on another bank."""
    return f"given-{digest_of_bank(bank)}"


def _renamed(bank: Bank | None, given: Given | None) -> Bank | None:
    if given is None:
        return None
    if bank is None or given.id != id_of_given(bank):
        raise ValueError("The server has been started again with another bank. Reload the page.")
    now = dict(zip(bank.concepts, given.names, strict=True))
    if not (kept := tuple(filter(None, now.values()))):
        return None
    gone = [name for name in now if not now[name]]
    bank = bank.without(gone) if gone else bank
    return bank if bank.concepts == kept else replace(bank, concepts=kept)


def bank_for(
    work: Work, setup: Setup, kept: Cache[Bank], picture_of: Callable[[str], Picture]
) -> Bank | None:
    """The same object for the same examples, since it is fitted when first used."""

    def recalled(key: object, make: Callable[[], Bank | None]) -> Bank | None:
        try:
            return kept[key]
        except DroppedError:
            if bank := make():
                kept.put(key, bank, bank.examples.vectors.nbytes if bank.examples else 0)
            return bank

    def made(number: int) -> Bank:
        example = work.examples[number]
        (picture := picture_of(example.photograph)).require(example.sheet)
        return example_of(picture.ready(setup), example.sheet, work.names)

    def whole() -> Bank | None:
        own = (recalled((key, names), functools.partial(made, n)) for n, key in enumerate(keys))
        listed = {*map(name_key, work.names), "background"}
        if (bank := merged([_renamed(setup.examples, work.given), *own])) is None:
            return None
        gone = [name for name in bank.concepts if name_key(name) not in listed]
        return bank.without(gone) if gone else bank

    names = tuple(work.names)
    keys = [hashlib.sha256(each.model_dump_json().encode()).digest() for each in work.examples]
    return recalled((repr(work.given), names, *keys), whole)
