"""What every form of mask is read into."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from maviseg.common.names import clean_name, name_key
from maviseg.core.vocabulary import IGNORED, RESERVED_BACKGROUNDS

# Pixels that are marked as not to count, and those that nobody has marked at all.
VOID, UNPAINTED = -1, -2
BACKGROUND = "background"
_VOID_NAMES = ("void", IGNORED)
_BACKGROUND_NAMES = (BACKGROUND, *RESERVED_BACKGROUNDS)
_MOST_LISTED = 5


class MaskError(ValueError):
    """Something is wrong with one mask."""


class LabelMap(NamedTuple):
    labels: np.ndarray  # H×W int32: indices of `names`, VOID or UNPAINTED
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Mask:
    title: str  # for messages
    decode: Callable[[], LabelMap]
    name: PurePath = field(default_factory=PurePath)  # its photograph's, or failing that its own
    names_its_photograph: bool = False
    folder: Path | None = None  # that `name` starts from, if the photograph's place is known
    files: tuple[Path, ...] = ()  # that it is read from

    def read(self) -> LabelMap:
        try:
            return self.decode()
        except (AttributeError, IndexError, KeyError, TypeError) as error:
            raise MaskError(f"{self.title} is damaged: {error!r}") from error
        except (EOFError, OSError, SyntaxError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise MaskError(f"{self.title}: {cause}") from error


def is_void(name: str) -> bool:
    return name_key(name) in _VOID_NAMES


def class_key(name: str) -> str:
    """Equal for two names of one class."""
    return BACKGROUND if name_key(name) in _BACKGROUND_NAMES else name_key(name)


def class_name(name: str) -> str:
    return BACKGROUND if class_key(name) == BACKGROUND else clean_name(name)


def relabelled(labels: np.ndarray, numbers: Iterable[int], unpainted: int) -> np.ndarray:
    """Label k becomes `numbers[k]`. Void stays."""
    return np.array([*numbers, unpainted, VOID], np.int32)[labels]


def some_of(things: Iterable[object]) -> str:
    """A few, for a message."""
    listed = list(map(str, things))
    more = len(listed) - _MOST_LISTED
    return ", ".join(listed[:_MOST_LISTED]) + f" and {more:,} more" * (more > 0)
