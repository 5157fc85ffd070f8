"""Reading and writing on threads of their own, while the models run.

Both functions iterate their `items` on the caller's thread.
"""

import collections
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def one_ahead(
    work: Callable[[Item], Result], items: Iterable[Item]
) -> Generator[Future[Result], None, None]:
    """Each item's work, once the next one's has been queued too."""
    waiting: collections.deque[Future[Result]] = collections.deque()
    with ThreadPoolExecutor(1, "maviseg") as thread:
        try:
            for item in items:
                waiting.append(thread.submit(work, item))
                if len(waiting) > 1:
                    yield waiting.popleft()
        except Exception:  # of `items`, whose last good one is still due
            yield from waiting
            raise
        yield from waiting


def one_behind(
    work: Callable[[Item], Result], items: Iterable[Item]
) -> Generator[Result, None, None]:
    """Each item's work runs while the next item is made. After a failure, no more is begun."""
    with ThreadPoolExecutor(1, "maviseg") as thread:
        last = None
        for item in items:
            if last:
                yield last.result()
            last = thread.submit(work, item)
        if last:
            yield last.result()
