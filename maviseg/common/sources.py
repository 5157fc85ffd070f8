"""The `source` of a capture, a bank or a run: the model and settings behind it."""

import re
from collections.abc import Iterator, Mapping, Set
from typing import Any, NamedTuple

# These change no score. The same model may have several names and revisions.
DESCRIPTIVE = frozenset({"name", "revision", "defaults"})
# What a source that leaves these out was made with.
IMPLIED = {"text_length": 256}
_GENTLE_BLEND = 0.7  # with more, the large classes swallow pedestrians and poles
_DIGESTS = ("weights", "inputs")  # their values would tell a reader nothing
_FINGERPRINT = re.compile(r"([0-9a-f]+)-((?:[0-9a-f]{2})*)")


class Defaults(NamedTuple):
    """What suits a kind of model, where that isn't the paper's way.

    A source lists those that are on, so that a stored capture is treated as its model's are.
    """

    edges: bool = False
    background: bool = False
    rivals: bool = False  # the background is the model's own words, and changes every score
    cautious_harvest: bool = False  # a concept takes fewer tokens where it is doubtful
    spaced_names: bool = False  # an evaluation asks for "dining table", not "diningtable"
    gentle: bool = False  # the scores are from examples, and need less smoothing

    @classmethod
    def of(cls, source: Mapping[str, Any]) -> "Defaults":
        listed = source.get("defaults")
        return cls(*(isinstance(listed, list) and name in listed for name in cls._fields))

    @property
    def refine_options(self) -> dict[str, Any]:
        return {"blend": _GENTLE_BLEND} if self.gentle else {}

    def describe(self) -> dict[str, list[str]]:
        """For a source."""
        return {"defaults": [n for n in self._fields if getattr(self, n)]} if any(self) else {}


def same_weights(first: Any, second: Any) -> bool:
    """Of two fingerprints from capture/fingerprints.py. A cast may move each size by one step."""
    a, b = (_FINGERPRINT.fullmatch(str(each)) for each in (first, second))
    if not (a and b and a[1] == b[1] and len(a[2]) == len(b[2])):
        return first == second
    sizes = zip(bytes.fromhex(a[2]), bytes.fromhex(b[2]), strict=True)
    return all((x - y + 1) % 256 <= 2 for x, y in sizes)


def other_weights(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """False if either doesn't say, as in files from before there was such a fingerprint."""
    known = "weights" in first and "weights" in second
    return known and not same_weights(first["weights"], second["weights"])


def feature_space(source: Mapping[str, Any]) -> dict[str, Any]:
    """What decides the space that the features live in. They may be borrowed from DINO."""
    space = {key: source[key] for key in ("kind", "model", "layers", "features") if key in source}
    lender, _, model = str(space.get("features")).partition(" ")
    if lender == "dino":
        del space["features"]
        space |= {"kind": lender, "model": model}
    return space


def settings_of(source: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a source that can be compared with ==."""
    return {key: value for key, value in source.items() if key not in {*DESCRIPTIVE, "weights"}}


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Each setting that differs, with both its values."""
    a, b = (IMPLIED | settings_of(each) for each in (first, second))
    found = {key: (a.get(key), b.get(key)) for key in sorted(a | b) if a.get(key) != b.get(key)}
    if other_weights(first, second):
        found["weights"] = first["weights"], second["weights"]
    return found


def _change(key: str, old: Any, new: Any) -> str:
    brief = key not in _DIGESTS and len(repr((old, new))) < 120
    return f"{key} was {old!r} and is now {new!r}" if brief else f"{key} changed"


def changes(
    stored: Mapping[str, Any], wanted: Mapping[str, Any], ignored: Set[str] = frozenset()
) -> Iterator[str]:
    """How two nested sets of settings differ, in words. One named "source" is compared as such."""
    for key in sorted((set(stored) | set(wanted)) - ignored):
        old, new = stored.get(key), wanted.get(key)
        if not (isinstance(old, dict) and isinstance(new, dict)):
            if not (same_weights(old, new) if key == "weights" else old == new):
                yield _change(key, old, new)
        elif key == "source":
            yield from (_change(name, *both) for name, both in differences(old, new).items())
        else:
            yield from changes(old, new, ignored)
