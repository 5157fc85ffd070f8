"""When two names of classes are the same."""

import unicodedata


def clean_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def name_key(name: str) -> str:
    return clean_name(name).casefold()
