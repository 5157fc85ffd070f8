"""Scores from a bank's examples, and from a model's words for the classes that have none."""

from collections.abc import Sequence

import torch
from torch import Tensor

from maviseg.backends.torch.stages import normalise, unit_rows
from maviseg.common.arrays import with_timesteps
from maviseg.common.names import name_key
from maviseg.core.examples import Grid
from maviseg.core.prototypes import PrototypeBank, examples_of

# docs/internals/scores.md says how this was chosen.
_WORD_TEMPERATURE = 0.3  # in median margins


def shown_by(bank: PrototypeBank) -> dict[str, str]:
    """The concepts that have examples, by their keys."""
    counts = zip(bank.concepts, bank.counts.tolist(), strict=True)
    return {name_key(name): name for name, count in counts if count}


def example_scores(
    bank: PrototypeBank, words: Sequence[str], features: Tensor, grid: Grid
) -> Tensor:
    """N×words. A word that the bank lacks gets each token's lowest."""
    if (width := features.shape[-1]) != bank.sums.shape[1]:
        raise ValueError(f"bank has {bank.sums.shape[1]} feature channels, not this {width}")
    scores = examples_of(bank).scores(unit_rows(with_timesteps(features)), grid)
    column = {name_key(name): number for number, name in enumerate(bank.concepts)}
    padded = torch.cat([scores, scores.amin(1, keepdim=True).clamp(max=0)], dim=1)
    return padded[:, [column.get(name_key(word), -1) for word in words]]


def with_words(
    scores: Tensor, bank: PrototypeBank, words: Sequence[str], spoken: Tensor, names: Sequence[str]
) -> Tensor:
    """A class without examples takes the probability that the model's `spoken` scores give it.

    The examples share out the rest, so their own names needn't mean anything to the model.
    """
    used = spoken.new_ones(spoken.shape[1], dtype=torch.bool)
    said = (normalise(spoken, used) / _WORD_TEMPERATURE).softmax(1).to(scores)
    position = {name_key(name): number for number, name in enumerate(names)}
    named, shown = torch.zeros_like(scores), shown_by(bank)
    for column, key in enumerate(map(name_key, words)):
        if key not in shown:
            named[:, column] = said[:, position[key]]
    shares = scores / scores.sum(1, keepdim=True).clamp(min=1e-30)
    return named + (1 - named.sum(1, keepdim=True)) * shares
