"""What every form of mask is read into."""

import contextlib
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Literal, NamedTuple

import numpy as np

from maviseg.common.names import clean_name, name_key
from maviseg.core.objects import Objects
from maviseg.core.vocabulary import IGNORED, RESERVED_BACKGROUNDS
from maviseg.io.digests import Digests

# Pixels that are marked as not to count, and those that nobody has marked at all.
VOID, UNPAINTED = -1, -2
BACKGROUND = "background"
_VOID_NAMES = ("void", IGNORED)
_BACKGROUND_NAMES = (BACKGROUND, *RESERVED_BACKGROUNDS)
_MOST_PROBLEMS = 200

Size = tuple[int, int]  # width, height


class MaskError(ValueError):
    """Something is wrong with one mask."""


class LabelMap(NamedTuple):
    labels: np.ndarray  # H×W int32: indices of `names`, VOID or UNPAINTED
    names: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.labels.shape


@dataclass(frozen=True, eq=False)
class Mask:
    title: str  # for messages
    decode: Callable[[Size | None], LabelMap | Objects]  # given its photograph's size, if known
    name: PurePath = field(default_factory=PurePath)  # its photograph's, or failing that its own
    names_its_photograph: bool = False
    folder: Path | None = None  # that `name` starts from, if the photograph's place is known
    files: tuple[Path, ...] = ()  # that it is read from
    classes: tuple[str, ...] = ()  # that it names itself
    lists_classes: bool = False  # those are all that were looked for, in a chosen order
    ids: Mapping[str, int] = field(default_factory=dict)  # COCO's, of its classes
    digests: Digests = field(default_factory=Digests)  # of its photograph
    # Of ours it is known whether a person has had a hand in it.
    author: Literal["model", "person", "unknown"] = "unknown"
    objects: Path | None = None  # the file that holds those of one of ours
    certainty: Sequence[str] = ()  # of the model, as its labels file has it

    @property
    def photograph(self) -> Path | None:
        return self.folder and self.folder / self.name

    def read(self, size: Size | None = None) -> LabelMap | Objects:
        with blaming(self.title):
            return self.decode(size)


@contextlib.contextmanager
def blaming(title: object) -> Iterator[None]:
    """Whatever a damaged file makes a reader raise becomes a message about that file."""
    try:
        yield
    except MaskError:
        raise
    except KeyError as error:
        raise MaskError(f"{title}: the field {error} is missing; save it again") from error
    except (AttributeError, IndexError, OverflowError, TypeError) as error:
        cause = f"a field holds the wrong kind of value ({error})"
        raise MaskError(f"{title}: {cause}; save it again") from error
    except (EOFError, OSError, SyntaxError, ValueError) as error:
        raise MaskError(f"{title}: {getattr(error, 'strerror', None) or error}") from error


class Problems:
    """Gathers what is wrong with many masks, so that one run says it all."""

    def __init__(self) -> None:
        self.found: list[str] = []

    @contextlib.contextmanager
    def of(self, title: object) -> Iterator[None]:
        try:
            with blaming(title):
                yield
        except MaskError as error:
            self.found.append(str(error))

    def raise_any(self, *last: str) -> None:
        """`last` is a fault after which nothing can go on."""
        more = len(self.found) - _MOST_PROBLEMS
        if lines := [*self.found[:_MOST_PROBLEMS], *[f"and {more:,} more"] * (more > 0), *last]:
            raise ValueError("\n".join(lines))


def is_void(name: str) -> bool:
    return name_key(name) in _VOID_NAMES


def class_key(name: str) -> str:
    """Equal for two names of one class."""
    return BACKGROUND if name_key(name) in _BACKGROUND_NAMES else name_key(name)


def class_name(name: str) -> str:
    return BACKGROUND if class_key(name) == BACKGROUND else clean_name(name)


def is_a_thing(name: str) -> bool:
    return class_key(name) != BACKGROUND and not is_void(name)


def require_named(name: object) -> str:
    if name is None or not str(name).strip():
        raise ValueError("it has a class with no name; give that one")
    if any(unicodedata.category(letter) == "Cc" for letter in clean_name(str(name))):
        raise ValueError(f"the class {name!r} has a control character in its name; take that out")
    return str(name)


def relabelled(labels: np.ndarray, numbers: Iterable[int], unpainted: int) -> np.ndarray:
    """Label k becomes `numbers[k]`. Void stays."""
    return np.array([*numbers, unpainted, VOID], np.int32)[labels]


def flattened(objects: Objects, classes: Iterable[str] = ()) -> LabelMap:
    """One label a pixel. Its names start with `classes`."""
    names = dict.fromkeys([*classes, *(each.name for each in objects.found)])
    numbers = {name: number for number, name in enumerate(names)}
    labels = np.full(objects.shape, UNPAINTED, np.int32)
    for each in objects.bottom_up():
        labels[each.window][each.inside] = numbers[each.name]
    return LabelMap(labels, tuple(names))


def some_of(things: Iterable[object], most: int = 5) -> str:
    """A few, for a message."""
    listed = list(map(str, things))
    more = len(listed) - most
    return ", ".join(listed[:most]) + f" and {more:,} more" * (more > 0)
