"""Concept names: when two are the same, and what a list of them must be."""

import unicodedata
from collections.abc import Iterable


def clean_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def name_key(name: str) -> str:
    return clean_name(name).casefold()


# What `torch.compiler.assume_constant_result` does, less its import of the whole compiler.
name_key._dynamo_marked_constant = True  # type: ignore[attr-defined]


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


def require_among(argument: str, names: Iterable[str], known: Iterable[str]) -> None:
    keys = set(map(name_key, known))
    if unknown := [name for name in names if name_key(name) not in keys]:
        raise ValueError(f"{argument}: there is no concept {unknown[0]!r}")
