"""What the server keeps between requests. A page can send any of it again."""

import threading
import time
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

Thing = TypeVar("Thing")

IDLE_SECONDS = 15 * 60


class DroppedError(LookupError):
    """Its argument is the key."""


@dataclass
class _Entry(Generic[Thing]):
    thing: Thing
    size: int
    used: float


class Cache(Generic[Thing]):
    """Past its limit, the things that were used longest ago go. The newest always stays."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes, self._lock = most_bytes, threading.Lock()
        self._entries: OrderedDict[Hashable, _Entry[Thing]] = OrderedDict()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def __getitem__(self, key: Hashable) -> Thing:
        with self._lock:
            if key not in self:
                raise DroppedError(key)
            self._entries.move_to_end(key)
            self._entries[key].used = time.monotonic()
            return self._entries[key].thing

    def put(self, key: Hashable, thing: Thing, size: int) -> None:
        with self._lock:
            self._entries[key] = _Entry(thing, size, time.monotonic())
            self._entries.move_to_end(key)
            while len(self._entries) > 1 and (
                sum(entry.size for entry in self._entries.values()) > self._most_bytes
            ):
                self._entries.popitem(last=False)

    def drop_idle(self) -> None:
        oldest = time.monotonic() - IDLE_SECONDS
        with self._lock:
            while self._entries and next(iter(self._entries.values())).used < oldest:
                self._entries.popitem(last=False)
