"""Short answers that are slow to find, kept in the cache. Whatever goes wrong costs only time."""

import contextlib
from collections.abc import Callable

from maviseg.io import files
from maviseg.models.text_cache import cache_folder


def noted(topic: str, key: object, find: Callable[[], str]) -> str:
    path = cache_folder() / topic / files.digest_of(ascii(key).encode())[:32]

    def sealed(answer: bytes) -> bytes:
        return answer + b" " + files.digest_of(answer).encode()

    with contextlib.suppress(OSError):
        if (stored := path.read_bytes()) == sealed(answer := stored.rpartition(b" ")[0]):
            return answer.decode()
    found = find()
    with contextlib.suppress(OSError):
        files.write_atomically(path, sealed(found.encode()))
    return found
