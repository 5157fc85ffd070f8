"""Which of a query's classes a bank's examples find and which a model's words, and their scores."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from maviseg.backends.torch.stages import normalise
from maviseg.common.names import name_key
from maviseg.core.prototypes import PrototypeBank, classes_of
from maviseg.core.vocabulary import Vocabulary, background_class, group_background
from maviseg.pipeline.query import Query

# docs/internals/examples.md says how this was chosen.
_WORD_TEMPERATURE = 0.3  # in median margins


class Reader(Protocol):
    """A model, or its view of one photograph."""

    @property
    def reads_text(self) -> bool: ...

    @property
    def has_own_scores(self) -> bool:
        """From text, from anchors, or in a stored capture."""

    def vocabulary_of(self, query: Query, /) -> Vocabulary: ...


class Route(NamedTuple):
    vocabulary: Vocabulary  # the classes that are scored. Clicks may bring others
    by_example: bool = False
    spoken: Vocabulary | None = None  # what the model is asked, for the classes without examples


def _shown(bank: PrototypeBank) -> dict[str, str]:
    """The concepts that have examples, by their keys."""
    counts = zip(bank.concepts, bank.counts.tolist(), strict=True)
    return {name_key(name): name for name, count in counts if count}


def needs_text(query: Query) -> bool:
    """Whether a model that only gives features would fall short."""
    bank = query.bank
    if query.clicks is not None and query.concepts is None:
        return False
    if bank is None:
        return True
    if bank.examples is None:
        return bank.source.get("kind") != "dino"
    asked = Vocabulary.of(query.concepts).classes if query.concepts is not None else {}
    shown = _shown(bank)
    unshown = any(shown.keys().isdisjoint(map(name_key, [n, *ws])) for n, ws in asked.items())
    return unshown or bool(query.background and not asked and not background_class(shown))


def _asked(query: Query, bank: PrototypeBank) -> Vocabulary:
    if query.concepts is not None:
        return Vocabulary.of(query.concepts)
    if query.background and bank.examples is None and not bank.classes:
        return Vocabulary.of(group_background(bank.concepts))
    return classes_of(bank)


def _by_example(query: Query, bank: PrototypeBank, reader: Reader) -> Route:
    asked, shown = _asked(query, bank), _shown(bank)
    if not shown:
        raise ValueError("bank has no examples of any of its concepts")
    # A class without examples has one column, under its own name.
    classes = {
        name: tuple(
            shown[key] for key in dict.fromkeys(map(name_key, [name, *words])) if key in shown
        )
        or (name,)
        for name, words in asked.classes.items()
    }
    vocabulary = Vocabulary(classes)
    unasked = [name for name in shown.values() if name not in vocabulary.words]
    if query.background or (query.background is None and unasked):
        vocabulary = vocabulary.with_background(unasked or ["background"])
    # Clicks can find a class too, but they only correct one that was asked for by a word.
    by_words = query.concepts is not None and reader.reads_text
    clicked = set() if by_words else set(map(name_key, query.clicks or ()))
    unshown = [
        name
        for name, words in vocabulary.classes.items()
        if shown.keys().isdisjoint(map(name_key, words)) and name_key(name) not in clicked
    ]
    if unshown and reader.reads_text:
        # The background competes even if it isn't wanted, or a word would claim all the rest.
        return Route(vocabulary, True, reader.vocabulary_of(Query(asked.classes, None, True)))
    listed = {"background", *map(name_key, classes_of(bank).names)}
    if unknown := [name for name in unshown if name_key(name) not in listed]:
        raise ValueError(
            f"bank has no examples of {', '.join(unknown)}, and this model reads no text. It has "
            f"{', '.join(classes_of(bank).names)}"
        )
    if unshown:
        warnings.warn(
            f"bank has no examples of {', '.join(unshown)}, which only a model that reads text "
            "can then find",
            stacklevel=1,  # from this line for every caller, so that Python shows it once
        )
    return Route(vocabulary, True)


def scores_by_example(bank: PrototypeBank, reader: Reader) -> bool:
    """Otherwise its prototypes only add to the model's own scores."""
    return bank.examples is not None or not reader.has_own_scores


def route_of(query: Query, reader: Reader) -> Route:
    if query.by_clicks_alone:
        return Route(Vocabulary.singly(n for n, points in (query.clicks or {}).items() if points))
    if (bank := query.bank) is not None:
        if scores_by_example(bank, reader):
            return _by_example(query, bank, reader)
        if query.concepts is None and reader.reads_text:
            # The words that it was harvested for. The model brings its own for the background.
            classes = dict(classes_of(bank).classes)
            behind = len(classes) > 1 and classes.pop(background_class(classes) or "", ())
            background = bool(behind) if query.background is None else query.background
            query = replace(query, concepts=classes, background=background)
    return Route(reader.vocabulary_of(query))


def columns_for(words: Sequence[str], bank: PrototypeBank, scores: Tensor) -> Tensor:
    """From the bank's N×K scores. A word that it lacks gets each token's lowest."""
    column = {name_key(name): number for number, name in enumerate(bank.concepts)}
    padded = torch.cat([scores, scores.amin(1, keepdim=True).clamp(max=0)], dim=1)
    return padded[:, [column.get(name_key(word), -1) for word in words]]


def with_words(
    scores: Tensor, route: Route, bank: PrototypeBank, spoken: Tensor, columns: Sequence[str]
) -> Tensor:
    """A class without examples takes the probability that the model's N×W scores give its name.

    The examples share out the rest, so their own names needn't mean anything to the model.
    """
    assert route.spoken is not None
    by_class = route.spoken.class_scores(spoken.float(), columns)
    used = by_class.new_ones(by_class.shape[1], dtype=torch.bool)
    said = (normalise(by_class, used) / _WORD_TEMPERATURE).softmax(1).to(scores)
    position = {name_key(name): number for number, name in enumerate(route.spoken.names)}
    named, shown = torch.zeros_like(scores), _shown(bank)
    for column, key in enumerate(map(name_key, route.vocabulary.words)):
        if key not in shown:
            named[:, column] = said[:, position[key]]
    shares = scores / scores.sum(1, keepdim=True).clamp(min=1e-30)
    return named + (1 - named.sum(1, keepdim=True)) * shares
