"""Classes, each of one or more words, and the text in which users write them."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from maviseg.files import PathLike
from maviseg.names import clean_name, name_key, require_names

BACKGROUND_WORDS = ("background", "floor", "grass", "tree", "sky", "wall", "road")
MAX_WORDS = 4096
_MAX_FILE_BYTES = 2**20
# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Marks that editors leave and nobody sees: byte-order mark, zero-width space, end of file.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
# A comment, a Markdown fence, or the line with which Excel names its separator.
_NOT_CONCEPTS = re.compile(r"\s*(#|```|sep=.?$)")

Concepts = str | Sequence[str] | Mapping[str, str | Sequence[str]]


@dataclass(frozen=True)
class Vocabulary:
    classes: Mapping[str, tuple[str, ...]]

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
            concepts = split_concepts(concepts)
        if not isinstance(concepts, Mapping):
            groups = [entry.split("|") for entry in require_names("concepts", concepts)]
            names = require_names("concepts", (group[0] for group in groups))
            concepts = dict(zip(names, groups, strict=True))
        classes = {
            clean_name(name): tuple(map(clean_name, [words] if isinstance(words, str) else words))
            for name, words in concepts.items()
        }
        return cls(_with_background(classes) if background else classes)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.classes)

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(word for words in self.classes.values() for word in words)

    def class_scores(self, scores: Tensor, columns: Sequence[str]) -> Tensor:
        """Each class's largest word score, from N×K scores whose columns are named."""
        position = {name_key(word): column for column, word in enumerate(columns)}
        if missing := [word for word in self.words if name_key(word) not in position]:
            raise ValueError(f"the capture has no scores for {', '.join(missing)}")
        groups = [[position[name_key(word)] for word in words] for words in self.classes.values()]
        return torch.stack([scores[:, group].amax(1) for group in groups], dim=1)


def group_background(concepts: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """A class for each concept, but one for all the background words among them."""
    behind = tuple(name for name in concepts if name_key(name) in BACKGROUND_WORDS)
    if not behind:
        raise ValueError(f"there is none of the background words: {', '.join(BACKGROUND_WORDS)}")
    return {"background": behind} | {name: (name,) for name in concepts if name not in behind}


def _with_background(classes: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    """Background becomes label 0, with those of its seven words that no class has taken."""
    taken = {name_key(word) for words in classes.values() for word in words}
    own = next((name for name in classes if name_key(name) == "background"), "background")
    words = classes.get(own, ()) + tuple(word for word in BACKGROUND_WORDS if word not in taken)
    return {own: words} | {name: words for name, words in classes.items() if name != own}


def split_concepts(text: str) -> list[str]:
    """Line ends, commas, semicolons and tabs separate classes; double quotes protect them."""
    lines = text.translate(_INVISIBLE).replace("\t", ",").splitlines()
    entries = []
    for line in itertools.filterfalse(_NOT_CONCEPTS.match, lines):
        delimiter = ";" if ";" in line and "," not in line else ","
        entries += next(
            csv.reader(io.StringIO(line), delimiter=delimiter, skipinitialspace=True), []
        )
    return [clean_name(entry) for entry in entries if entry.strip()]


def read_text(path: PathLike) -> str:
    """UTF-8, or UTF-16 or 32. A legacy code page can't be told from the bytes, and is refused."""
    with Path(path).open("rb") as file:
        content = file.read(_MAX_FILE_BYTES + 1)
    if len(content) > _MAX_FILE_BYTES:
        raise ValueError(f"{path} is past the limit of 1 MiB for a list")
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content:
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    try:
        return content.decode(encoding).translate(_INVISIBLE)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}, line {line}, is not Unicode text; save it as UTF-8") from error
