"""Classes, each of one or more words."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from maviseg.common.names import clean_name, name_key
from maviseg.io.class_lists import MAX_WORDS, class_list_text, parse_classes

BACKGROUND_WORDS = ("background", "floor", "grass", "tree", "sky", "wall", "road")
# labelme's and torchvision's names for the background, and for pixels that don't count.
RESERVED_BACKGROUNDS, IGNORED = ("_background_", "__background__"), "__ignore__"
_AS_CLICKS = '. If these are points, pass them as clicks={"dog": [(x, y), ...]}'

Concepts = str | Sequence[str] | Mapping[str, str | Sequence[str]]


def require_names(argument: str, names: Iterable[str]) -> tuple[str, ...]:
    if isinstance(names, str):
        raise ValueError(f"{argument} must be a list of names, not the single string {names!r}")
    names = tuple(names)
    if not names:
        raise ValueError(f"{argument} is empty")
    seen = set()
    for name in names:
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"{argument} must hold names, not {name!r}")
        if name_key(name) in seen:
            raise ValueError(f"{argument} names {name!r} twice")
        seen.add(name_key(name))
    return names


def _words_of(owner: str, words: object) -> tuple[str, ...]:
    listed = (
        tuple(words) if isinstance(words, Iterable) and not isinstance(words, str) else (words,)
    )
    if others := [word for word in listed if not isinstance(word, str)]:
        raise ValueError(f"{owner} must hold names, not {others[0]!r}{_AS_CLICKS}")
    return listed


def _without_reserved(entries: Iterable[str]) -> list[str]:
    kept = [entry for entry in entries if name_key(entry) != IGNORED]
    return ["background" if name_key(each) in RESERVED_BACKGROUNDS else each for each in kept]


def require_among(argument: str, names: Iterable[str], known: Iterable[str]) -> None:
    keys = set(map(name_key, known))
    if unknown := [name for name in names if name_key(name) not in keys]:
        raise ValueError(f"{argument}: there is no concept {unknown[0]!r}")


def background_class(names: Iterable[str]) -> str | None:
    return next((name for name in names if name_key(name) == "background"), None)


@dataclass(frozen=True)
class Vocabulary:
    classes: Mapping[str, tuple[str, ...]]
    # The background's words that nobody asked for. Not in the repr, which --skip-done compares.
    rivals: frozenset[str] = field(default=frozenset(), repr=False)

    def __post_init__(self) -> None:
        require_names("concepts", self.classes)
        for name, words in self.classes.items():
            require_names(f"class {name!r}", words)
        if len(require_names("concepts", self.words)) > MAX_WORDS:
            raise ValueError(f"concepts has {len(self.words):,} words; the limit is {MAX_WORDS:,}")

    @classmethod
    def of(cls, concepts: Concepts, background: bool = False) -> "Vocabulary":
        """From "dog|puppy, sofa", ["dog|puppy", "sofa"] or {"dog": ["dog", "puppy"], ...}."""
        if isinstance(concepts, str):
            concepts = parse_classes(concepts)
        if not isinstance(concepts, Mapping):
            concepts = _without_reserved(_words_of("concepts", concepts))
        listed = cls.as_listed(concepts)
        return listed.with_background(BACKGROUND_WORDS) if background else listed

    @classmethod
    def read(cls, given: Path | str, synonyms: bool = False) -> "Vocabulary":
        """From a class list's file, or its text. With `synonyms` each line is one class."""
        with class_list_text(given) as (text, suffix):
            classes = parse_classes(text, suffix, synonyms)
            joined = synonyms and isinstance(classes, list)
            return cls.of(without_shared_synonyms(list(classes)) if joined else classes)

    @classmethod
    def as_listed(cls, concepts: Sequence[str] | Mapping[str, str | Sequence[str]]) -> "Vocabulary":
        """With any reserved names too, which hold their numbers in masks."""
        if not isinstance(concepts, Mapping):
            groups = [entry.split("|") for entry in require_names("concepts", concepts)]
            names = require_names("concepts", (group[0] for group in groups))
            concepts = dict(zip(names, groups, strict=True))
        classes = {
            clean_name(name): tuple(map(clean_name, _words_of(f"class {name!r}", concepts[name])))
            for name in _words_of("concepts", concepts)
        }
        return cls(classes)

    @classmethod
    def singly(cls, words: Iterable[str]) -> "Vocabulary":
        """A class for each word, even one that holds a |."""
        return cls.of({word: word for word in words})

    def with_background(self, candidates: Iterable[str]) -> "Vocabulary":
        """Background becomes label 0, with those of the candidates that no class has taken."""
        taken, own = set(map(name_key, self.words)), background_class(self.classes) or "background"
        rivals = tuple(word for word in candidates if name_key(word) not in taken)
        if not (words := self.classes.get(own, ()) + rivals):
            raise ValueError(
                "every rival word means one of the concepts, so none is left for the background"
            )
        others = {name: each for name, each in self.classes.items() if name != own}
        return Vocabulary({own: words} | others, frozenset(rivals))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.classes)

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(word for words in self.classes.values() for word in words)

    @property
    def foreground_words(self) -> tuple[str, ...]:
        own = background_class(self.classes)
        return tuple(word for name, words in self.classes.items() if name != own for word in words)

    def class_scores(self, scores: Tensor, columns: Sequence[str]) -> Tensor:
        """Each class's largest word score, from N×K scores whose columns are named."""
        position = {name_key(word): column for column, word in enumerate(columns)}
        if missing := [word for word in self.words if name_key(word) not in position]:
            raise ValueError(f"the capture has no scores for {', '.join(missing)}")
        groups = [[position[name_key(word)] for word in words] for words in self.classes.values()]
        return torch.stack([scores[:, group].amax(1) for group in groups], dim=1)


def without_shared_synonyms(entries: Sequence[str]) -> list[str]:
    """A word scores for one class: the one that it names, or else the first that lists it."""
    groups = [[word for word in entry.split("|") if word.strip()] or [entry] for entry in entries]
    taken, kept, shared = {name_key(group[0]) for group in groups}, [], list[str]()
    for name, *synonyms in groups:
        kept.append([name])
        for word in synonyms:
            (shared if name_key(word) in taken else kept[-1]).append(word)
            taken.add(name_key(word))
    if shared:
        listed = ", ".join(map(clean_name, shared[:10]))
        warnings.warn(f"synonyms that are listed twice count only once: {listed}", stacklevel=2)
    return ["|".join(words) for words in kept]


def group_background(concepts: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """A class for each concept, but one for all the background words among them."""
    behind = tuple(name for name in concepts if name_key(name) in BACKGROUND_WORDS)
    if not behind:
        raise ValueError(f"there is none of the background words: {', '.join(BACKGROUND_WORDS)}")
    return {"background": behind} | {name: (name,) for name in concepts if name not in behind}
