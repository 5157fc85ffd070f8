"""Imported only while torch.compile traces, because its decorator loads the whole compiler."""

import torch

from maviseg.core import vocabulary


@torch.compiler.assume_constant_result
def name_key(name: str) -> str:
    """The compiler cannot trace Unicode normalisation, so it runs once and its result is kept."""
    return vocabulary.name_key(name)
