"""The `source` of a capture, a bank or a run: the model and settings behind it."""

import re
from collections.abc import Iterator, Mapping, Set
from typing import Any

# These change no score. The same model may have several names and revisions.
DESCRIPTIVE = frozenset(
    {"name", "revision", "features_revision", "transformer_revision", "defaults", "family"}
)
# The statistics that the model's pixels were normalised by, and its features model's. Earlier
# releases didn't say, so they are compared only if both sources do.
PIXELS, USUAL_PIXELS = ("pixels", "features_pixels"), "usual"
# Of their signatures' signs. Unrelated models share half, give or take 3%.
_LEAST_SHARED_BY_KIN = 0.7
# What a source that leaves these out was made with.
IMPLIED = {"text_length": 256}
_DIGESTS = ("weights", "inputs")  # their values would tell a reader nothing
_FINGERPRINT = re.compile(r"([0-9a-f]+)-((?:[0-9a-f]{2})*)")


def sizes_in(weights: Any) -> bytes:
    """The blocks' mean magnitudes, in a fingerprint from models/fingerprints.py."""
    return bytes.fromhex(match[2]) if (match := _FINGERPRINT.fullmatch(str(weights))) else b""


def within_a_step(first: bytes, second: bytes) -> bool:
    return all((x - y + 1) % 256 <= 2 for x, y in zip(first, second, strict=False))


def same_weights(first: Any, second: Any) -> bool:
    """Of two such fingerprints. A cast may move each size by one step."""
    a, b = (_FINGERPRINT.fullmatch(str(each)) for each in (first, second))
    if not (a and b and a[1] == b[1] and len(a[2]) == len(b[2])):
        return first == second
    return within_a_step(sizes_in(first), sizes_in(second))


def other_weights(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """False if either doesn't say, as in files from before there was such a fingerprint."""
    known = "weights" in first and "weights" in second
    return known and not same_weights(first["weights"], second["weights"])


def same_family(first: Any, second: Any) -> bool:
    """Of two from models/fingerprints.py: whether one model may be the other, trained further."""
    a, b = (_FINGERPRINT.fullmatch(str(each)) for each in (first, second))
    if not (a and b and a[1] == b[1] and len(a[2]) == len(b[2]) > 0):
        return False
    flipped = (int(a[2], 16) ^ int(b[2], 16)).bit_count()
    return flipped <= (1 - _LEAST_SHARED_BY_KIN) * min(4 * len(a[2]), int(a[1], 16))


def borrowed_from(lender: Mapping[str, Any]) -> dict[str, Any]:
    """What a source says of its features model. The family is always that of the features."""
    renamed = {f"features_{key}": lender[key] for key in ("pixels", "revision") if key in lender}
    return {"family": lender["family"], **renamed}


def other_feature_pixels(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    a, b = (each.get("features_pixels", each.get("pixels")) for each in (first, second))
    return None not in (a, b) and a != b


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
    usual = (key for key in PIXELS if source.get(key) == USUAL_PIXELS)
    left_out = {*DESCRIPTIVE, "weights", *usual}
    return {key: value for key, value in source.items() if key not in left_out}


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Each setting that differs, with both its values."""
    a, b = (IMPLIED | settings_of(each) for each in (first, second))
    for key in PIXELS:
        a[key], b[key] = (
            each[key] if key in first and key in second else None for each in (first, second)
        )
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
