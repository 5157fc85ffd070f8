"""Prototype banks: for each concept, the mean unit feature of its confident or labelled tokens."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maviseg.backends import threads
from maviseg.common import checks, sources
from maviseg.common.arrays import as_tensor
from maviseg.common.names import name_key
from maviseg.core.examples import Examples, MaskExamples
from maviseg.core.vocabulary import Vocabulary, require_among, require_names
from maviseg.io import files, older_releases

FORMAT_VERSION = 1
# Sums are integers in these units, so that banks merge exactly and in any order. int64 then holds
# 2^31 tokens a concept.
UNIT = 2.0**-32
MAX_COUNT = 2**31 - 1
_MOST_PLACEMENTS = 256
_EXAMPLE_TENSORS = "vectors", "labels", "shares", "lots"


def _keys(names: Sequence[str]) -> list[str]:
    if torch.compiler.is_compiling():
        from maviseg.core import tracing

        return [tracing.name_key(name) for name in names]
    return [name_key(name) for name in names]


@dataclass(frozen=True, eq=False)
class PrototypeBank:
    """Made by `maviseg.harvest` or `PrototypeBank.load`."""

    concepts: tuple[str, ...]
    sums: Tensor = field(repr=False)  # K×d int64, in UNITs
    counts: Tensor = field(repr=False)  # K int64: the tokens in each sum
    images: int = 0
    source: Mapping[str, Any] = field(default_factory=dict)  # the capture's
    settings: Mapping[str, Any] = field(default_factory=dict)  # the harvest's
    classes: Mapping[str, tuple[str, ...]] | None = None  # how concepts group; by default, singly
    examples: MaskExamples | None = field(default=None, repr=False)  # if it was made from masks

    def __post_init__(self) -> None:
        object.__setattr__(self, "concepts", require_names("concepts", self.concepts))
        rows = (len(self.concepts),)
        if self.sums.ndim != 2 or self.sums.shape[:1] != rows or self.counts.shape != rows:
            raise ValueError("a bank needs one row of sums and one count for each concept")
        if self.sums.dtype != torch.int64 or self.counts.dtype != torch.int64:
            raise ValueError("a bank's sums and counts must be int64")
        if self.counts.min() < 0 or self.counts.max() > MAX_COUNT:
            raise ValueError(f"a bank holds from 0 to {MAX_COUNT:,} tokens a concept")
        if not isinstance(self.source, Mapping) or not isinstance(self.settings, Mapping):
            raise ValueError("a bank's source and settings must be mappings")
        if self.examples and self.examples.vectors.shape[1] != 2 * self.sums.shape[1]:
            raise ValueError("a bank's examples must be twice as wide as its sums")
        object.__setattr__(self, "classes", self.classes and Vocabulary.of(self.classes).classes)
        # Built here, so that `refine` has only tensor operations left to trace.
        means = self.sums.double() * UNIT / self.counts.clamp(min=1)[:, None]
        object.__setattr__(self, "_means", means.float())
        object.__setattr__(self, "_placed", {})

    @property
    def prototypes(self) -> Tensor:
        """K×d float32."""
        return self._means  # type: ignore[attr-defined]

    def rows_for(self, concepts: Sequence[str]) -> Tensor:
        """A row for each name, whatever its letter case; zero where the bank has none."""
        known = {key: row for row, key in enumerate(_keys(self.concepts))}
        rows = [known.get(key, -1) for key in _keys(concepts)]
        return torch.nn.functional.pad(self.prototypes, (0, 0, 0, 1))[rows]

    def _rows_on(self, device: torch.device, concepts: Sequence[str] | None) -> Tensor:
        """Kept for later calls: a copy from the host takes time, and would break a CUDA graph."""
        placed, key = self._placed, (str(device), *(concepts or ()))  # type: ignore[attr-defined]
        if key in placed:
            return placed[key]
        with threads.limit_torch():
            rows = (self.prototypes if concepts is None else self.rows_for(concepts)).to(device)
        # Nothing is evicted, because a caller's CUDA graph may hold the address.
        if len(placed) < _MOST_PLACEMENTS and not torch.compiler.is_compiling():
            placed[key] = rows
        return rows

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_placed": {}}

    def covers_any(self, concepts: Sequence[str]) -> bool:
        return bool(set(_keys(concepts)) & set(_keys(self.concepts)))

    def without(self, concepts: Sequence[str]) -> "PrototypeBank":
        """The bank less these concepts, which will then keep their text scores."""
        require_among(
            "the concepts to leave out", require_names("concepts", concepts), self.concepts
        )
        dropped = set(map(name_key, concepts))
        rows = [row for row, name in enumerate(self.concepts) if name_key(name) not in dropped]
        kept = tuple(self.concepts[row] for row in rows)
        numbers = [kept.index(name) if name in kept else -1 for name in self.concepts]
        return replace(
            self,
            concepts=kept,
            sums=self.sums[rows],
            counts=self.counts[rows],
            examples=self.examples and self.examples.renumbered(numbers, len(kept)),
        )

    def require_source(self, source: Mapping[str, Any]) -> None:
        """Raises unless features from `source` live in the same space as the bank's.

        Warns if they come from other weights of the same family, such as a fine-tuned model's.
        """
        self._require_feature_space(source)
        # A model that borrows its features has one `weights` for both.
        same_kind = self.source.get("kind") == source.get("kind")
        mine, theirs = (sources.feature_space(each).get("model") for each in (self.source, source))
        other_signs = mine and theirs and mine != theirs
        retrained = other_signs or (same_kind and sources.other_weights(self.source, source))
        if retrained or sources.other_feature_pixels(self.source, source):
            names = [each.get("name", "?") for each in (self.source, source)]
            # From this line for every caller, so that Python shows it once.
            warnings.warn(
                f"bank was harvested with other {'weights' if retrained else 'pixel statistics'} "
                f"({names[0]}) than this capture's ({names[1]}), so its prototypes may not fit; "
                "harvest one with this model",
                stacklevel=1,
            )

    def _require_feature_space(self, source: Mapping[str, Any]) -> None:
        mine, theirs = sources.feature_space(self.source), sources.feature_space(source)
        if "family" in self.source and "family" in source:
            related = sources.same_family(self.source["family"], source["family"])
        else:
            related = older_releases.look_related(self.source, source)
        if related:
            mine.pop("model", None)
        for key in mine:
            if key in theirs and mine[key] != theirs[key]:
                names = [each.get("name") for each in (self.source, source)]
                shown = f" ({names[0]} and {names[1]})" if key == "model" and all(names) else ""
                raise ValueError(
                    f"bank was harvested with {key} {mine[key]!r}, but this capture uses "
                    f"{key} {theirs[key]!r}{shown}; harvest a bank with the same model and layers"
                )

    def merge(self, other: "PrototypeBank") -> "PrototypeBank":
        """To the bit, the bank that one harvest over both pools gives."""
        self._require_feature_space(other.source)
        if self.sums.shape[1] != other.sums.shape[1]:
            raise ValueError("the banks' features differ in width")
        if (self.examples is None) != (other.examples is None):
            raise ValueError("one of the banks was made from masks, and the other from words")
        for mine, theirs in ((self.source, other.source), (self.settings, other.settings)):
            for key, (one, another) in sources.differences(mine, theirs).items():
                raise ValueError(f"the banks differ in {key}: {one!r} and {another!r}")
        names = {name_key(name): name for name in self.concepts}
        names |= {name_key(name): name for name in other.concepts if name_key(name) not in names}
        sums = self.sums.new_zeros((len(names), self.sums.shape[1]))
        counts = self.counts.new_zeros(len(names))
        position = {key: row for row, key in enumerate(names)}
        examples = []
        for bank in (self, other):
            rows = [position[name_key(name)] for name in bank.concepts]
            sums[rows] += bank.sums
            counts[rows] += bank.counts
            examples += [bank.examples.renumbered(rows, len(names))] if bank.examples else []
        images, source = self.images + other.images, {**other.source, **self.source}
        return replace(
            self,
            concepts=tuple(names.values()),
            sums=sums,
            counts=counts,
            images=images,
            source=source,
            classes=_joined_classes(self, other),
            examples=examples[0].merge(examples[1]) if examples else None,
        )

    def save(self, path: files.PathLike) -> None:
        files.write_atomically(path, bank_bytes(self))

    @classmethod
    def load(cls, path: files.PathLike) -> "PrototypeBank":
        names = "concepts", "images", "source", "settings", "classes"
        with files.open_tensors(path, "bank", FORMAT_VERSION, *names) as (tensors, fields):
            if "examples.vectors" in tensors:
                stored = {name: tensors[f"examples.{name}"] for name in _EXAMPLE_TENSORS}
                fields["examples"] = MaskExamples(classes=len(fields["concepts"]), **stored)
            return cls(sums=tensors["sums"], counts=tensors["counts"], **fields)


def _joined_classes(*banks: PrototypeBank) -> dict[str, tuple[str, ...]] | None:
    """A word that is a class of its own in either bank is no longer the background's."""
    if not any(bank.classes for bank in banks):
        return None
    groups = [each for bank in banks for each in classes_of(bank).classes.items()]
    names = {name_key(name): name for name, _ in reversed(groups)}
    joined: dict[str, tuple[str, ...]] = {names[name_key(name)]: () for name, _ in groups}
    taken = set[str]()
    for name, words in sorted(groups, key=lambda group: name_key(group[0]) == "background"):
        joined[names[name_key(name)]] += tuple(w for w in words if name_key(w) not in taken)
        taken.update(map(name_key, words))
    return {name: words for name, words in joined.items() if words}


def classes_of(bank: PrototypeBank) -> Vocabulary:
    return Vocabulary(bank.classes) if bank.classes else Vocabulary.singly(bank.concepts)


def examples_of(bank: PrototypeBank) -> Examples:
    """Those of its masks, or else its prototypes."""
    if bank.examples:
        return bank.examples
    labels = bank.counts.nonzero()[:, 0]
    unit = torch.nn.functional.normalize(bank.prototypes[labels], dim=1)
    return Examples(unit, labels, len(bank.concepts))


def integer_sum(unit: Tensor) -> Tensor:
    """Of unit rows, in UNITs."""
    return (unit / UNIT).round().long().sum(0).cpu()


def _example_tensors(bank: PrototypeBank) -> dict[str, Tensor]:
    names = _EXAMPLE_TENSORS if bank.examples else ()
    return {f"examples.{name}": getattr(bank.examples, name) for name in names}


def bank_bytes(bank: PrototypeBank, **provenance: Any) -> bytes:
    """A command's `provenance` say what it made the bank from."""
    return files.tensor_bytes(
        "bank",
        FORMAT_VERSION,
        {"sums": bank.sums, "counts": bank.counts, **_example_tensors(bank)},
        concepts=bank.concepts,
        images=bank.images,
        source=dict(bank.source),
        settings=dict(bank.settings),
        **({"classes": bank.classes} if bank.classes else {}),
        **provenance,
    )


def digest_of_bank(bank: PrototypeBank) -> str:
    arrays = (
        each.numpy().tobytes() for each in (bank.prototypes, *_example_tensors(bank).values())
    )
    return files.digest_of(ascii(bank.concepts).encode() + b"".join(arrays))


def prototype_rows(
    bank: PrototypeBank | Tensor | np.ndarray,
    concepts: Sequence[str] | None,
    count: int,
    features: Tensor,
) -> Tensor:
    """`refine`'s bank argument as a K×d tensor on the features' device."""
    if concepts is not None and (isinstance(concepts, str) or len(concepts) != count):
        raise ValueError(f"concepts must list a name for each of the scores' {count} columns")
    if isinstance(bank, PrototypeBank):
        rows = bank._rows_on(features.device, concepts)
        if concepts is not None and not bank.covers_any(concepts):
            warnings.warn(
                f"bank has none of these concepts, only {', '.join(bank.concepts)}", stacklevel=3
            )
    else:
        rows = as_tensor("bank", bank, "channels")
    if isinstance(bank, Tensor):
        checks.require_same_device("bank", rows, "features", features)
    if rows.shape != (count, features.shape[-1]):
        unnamed = isinstance(bank, PrototypeBank) and len(rows) != count
        raise ValueError(
            f"bank has shape {tuple(rows.shape)}, but there are {count} concepts and "
            f"{features.shape[-1]} feature channels"
            + ("; pass concepts= to match its rows by name" if unnamed else "")
        )
    narrow = rows.dtype == torch.float64 and features.device.type == "mps"
    return (rows.float() if narrow else rows).to(features.device)
