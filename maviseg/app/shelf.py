"""What the server keeps between requests. A page can send any of it again."""

import time
from collections import OrderedDict
from collections.abc import Hashable
from typing import Generic, NamedTuple, TypeVar

Thing = TypeVar("Thing")

IDLE_SECONDS = 15 * 60


class DroppedError(LookupError):
    """Its argument is the key."""


class _Entry(NamedTuple):
    size: int
    used: float


class Shelf(Generic[Thing]):
    """Past its limit, the things that were used longest ago go. The newest always stays."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._things: dict[Hashable, Thing] = {}
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._things

    def __getitem__(self, key: Hashable) -> Thing:
        if key not in self:
            raise DroppedError(key)
        self._entries[key] = self._entries.pop(key)._replace(used=time.monotonic())
        return self._things[key]

    def _drop_oldest(self) -> None:
        del self._things[self._entries.popitem(last=False)[0]]

    def put(self, key: Hashable, thing: Thing, size: int) -> None:
        self._entries.pop(key, None)
        self._things[key], self._entries[key] = thing, _Entry(size, time.monotonic())
        while len(self._things) > 1 and (
            sum(entry.size for entry in self._entries.values()) > self._most_bytes
        ):
            self._drop_oldest()

    def drop_idle(self) -> None:
        oldest = time.monotonic() - IDLE_SECONDS
        while self._entries and next(iter(self._entries.values())).used < oldest:
            self._drop_oldest()
