"""Done photographs as examples for the others, for as long as trials show that this gains."""

import functools
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from maviseg.common.names import name_key
from maviseg.core.prototypes import PrototypeBank
from maviseg.harvesting.by_masks import bank_of_mask
from maviseg.pipeline.by_example import shown_by
from maviseg.pipeline.prepared import PreparedImage
from maviseg.review.sheet import Sheet, Start

# The latest that count. More would add little, since a bank keeps only so many tokens.
MOST_EXAMPLES, MOST_TRIALS = 50, 10
_LEAST_GAIN = 0.02  # of IoU


class _Fit(NamedTuple):
    """Of a mask to the true one: each class's pixels in both, and in either."""

    shared: Counter[str]
    either: Counter[str]

    @classmethod
    def of(cls, start: Start, truth: Sheet) -> "_Fit":
        true = truth.result(truth.start.classes)
        found = Sheet(start=start).result(true.classes)
        count = functools.partial(np.bincount, minlength=len(found.classes))
        shared = count(true.labels[true.labels == found.labels])
        either = count(true.labels.ravel()) + count(found.labels.ravel()) - shared
        keys = list(map(name_key, found.classes))
        return cls(*(Counter(dict(zip(keys, n.tolist(), strict=True))) for n in (shared, either)))


def _pooled(fits: Sequence[_Fit]) -> _Fit:
    return _Fit(*(sum(each, Counter[str]()) for each in zip(*fits, strict=True)))


class _Lesson(NamedTuple):
    bank: PrototypeBank
    trial: tuple[_Fit, _Fit] | None  # of its first mask, and of what the earlier examples gave


def example_of(ready: PreparedImage, sheet: Sheet, names: Sequence[str]) -> PrototypeBank:
    """Its concepts start with these names."""
    result = sheet.result(names)
    return bank_of_mask(ready, result.labels, result.classes)


def merged(banks: Iterable[PrototypeBank | None]) -> PrototypeBank | None:
    listed = list(filter(None, banks))
    return functools.reduce(PrototypeBank.merge, listed) if listed else None


class Carrying:
    """Each done photograph is first segmented from the ones before it, as a trial."""

    def __init__(self, given: PrototypeBank | None = None) -> None:
        self._given, self._lessons = given, dict[Hashable, _Lesson]()
        self._settle(given)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._lessons

    def __len__(self) -> int:
        return len(self._lessons)

    def _settle(self, bank: PrototypeBank | None) -> None:
        """A `usable` bank has only the classes that are shown. One alone would win everywhere."""
        self.bank = bank
        self.usable: PrototypeBank | None = None
        if bank and len(shown := list(shown_by(bank).values())) > 1:
            unshown = [name for name in bank.concepts if name not in shown]
            self.usable = bank.without(unshown) if unshown else bank

    def keep_only(self, keys: Iterable[Hashable]) -> None:
        kept = {key: self._lessons[key] for key in keys if key in self._lessons}
        if len(kept) < len(self._lessons):
            self._lessons = kept
            self._settle(merged([self._given, *(each.bank for each in kept.values())]))

    def learn(self, key: Hashable, ready: PreparedImage, sheet: Sheet, tried: bool = True) -> None:
        first, trial = sheet.first or sheet.start, None
        if tried and self.usable and first.classes:  # a blank start is nothing to beat
            trial = _Fit.of(first, sheet), _Fit.of(self.carried(ready, first), sheet)
        bank = example_of(ready, sheet, sheet.start.classes)
        self._settle(merged([self.bank, bank]))
        self._lessons[key] = _Lesson(bank, trial)

    @property
    def gain(self) -> float | None:
        """In IoU, over the latest trials. A class counts by the root of its area, since a few
        photographs say little of a small one."""
        trials = [each.trial for each in self._lessons.values() if each.trial][-MOST_TRIALS:]
        if not trials:
            return None
        first, carried = map(_pooled, zip(*trials, strict=True))
        areas = first.either | carried.either
        before, after = (
            [f.shared[n] / max(f.either[n], 1) for n in areas] for f in (first, carried)
        )
        return float(np.average(np.subtract(after, before), weights=np.sqrt([*areas.values()])))

    @property
    def helps(self) -> bool:
        return self.usable is not None and (self.gain or 0) > _LEAST_GAIN

    def carried(self, ready: PreparedImage, first: Start) -> Start:
        """The examples' mask, with what the first one has of the classes that they don't show."""
        assert self.usable is not None
        result = ready(bank=self.usable, objects=first.apart, edges=True)
        result = result if first.apart else result.without_specks()
        start, shown = Start.of(result, first.pixels, first.apart), shown_by(self.usable)
        start.objects += [each for each in first.objects if name_key(each.name) not in shown]
        return start.model_copy(update={"classes": first.classes or start.classes})
