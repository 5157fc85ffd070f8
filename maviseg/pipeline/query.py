"""What to look for in a photograph, and which of it words, examples or clicks are to find."""

import functools
import warnings
from dataclasses import dataclass, replace

from maviseg.common.checks import require_number
from maviseg.common.defaults import MIN_SCORE
from maviseg.common.names import name_key
from maviseg.core.prototypes import PrototypeBank, classes_of
from maviseg.core.vocabulary import Concepts, Vocabulary, background_class, group_background
from maviseg.models.model import Model
from maviseg.pipeline.boxes import Boxes, require_boxes
from maviseg.pipeline.by_example import shown_by
from maviseg.pipeline.clicks import Clicks, require_clicks


@dataclass(frozen=True)
class Query:
    """Words, clicks or both; or else all that there are anchors, stored scores or a bank for."""

    concepts: Concepts | None = None
    clicks: Clicks | None = None
    background: bool | None = None  # None leaves it to the kind of model
    bank: PrototypeBank | None = None
    boxes: Boxes | None = None
    objects: bool | None = None  # whether each is wanted apart, as it is with boxes
    min_score: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.bank, PrototypeBank | None):
            raise ValueError(f"bank must be a PrototypeBank, not a {type(self.bank).__name__}")
        if self.min_score is not None:
            require_number("min_score", self.min_score, 1, inclusive=True)
        settle = functools.partial(object.__setattr__, self)
        if self.clicks is not None:
            settle("clicks", require_clicks(self.clicks))
        if self.boxes is not None:
            if self.objects is False:
                raise ValueError("a box gives an object, so it can't go with objects=False")
            settle("boxes", boxes := require_boxes(self.boxes))
            settle("objects", True)
            # A class that only boxes find gets its label as a clicked one does.
            clicked = set(map(name_key, clicks := self.clicks or {}))
            settle("clicks", {**clicks, **{n: [] for n in boxes if name_key(n) not in clicked}})
        if self.by_clicks_alone and not self._pointed_at:
            raise ValueError("clicks must give some class a list of (x, y) points")

    @property
    def least_score(self) -> float:
        return MIN_SCORE if self.min_score is None else self.min_score

    @property
    def _pointed_at(self) -> list[str]:
        """The classes that have clicks, or failing any those that have boxes."""
        clicked = [name for name, points in (self.clicks or {}).items() if points]
        return clicked or list(self.boxes or ())

    def completed_by(self, usual: "Query") -> "Query":
        """With what it leaves open taken from a segmenter's settings, or a capture's own clicks."""
        query = self
        if self.objects is None and usual.objects:
            query = replace(query, objects=True)
        if self.min_score is None and query.objects:
            query = replace(query, min_score=usual.min_score)
        shown = self.bank and self.bank.examples
        if usual.clicks and self.concepts is None and not (self.clicks or shown):
            return replace(query, concepts=usual.concepts, clicks=usual.clicks)
        settled = self.background is not None or (self.clicks and self.concepts is None)
        return query if settled else replace(query, background=usual.background)

    @property
    def by_clicks_alone(self) -> bool:
        """Otherwise any clicks correct what words or examples find."""
        shown = self.bank is not None and self.bank.examples is not None
        return self.clicks is not None and self.concepts is None and not shown

    def by_example(self, model: Model) -> bool:
        """Otherwise a bank's prototypes only add to the model's own scores."""
        if self.bank is None or self.by_clicks_alone:
            return False
        return self.bank.examples is not None or not model.has_own_scores

    def names_things(self, model: Model) -> bool:
        """Whether its words say what the classes are, so that a detector can look for them."""
        return self.concepts is not None and (model.reads_text or self.bank is not None)

    @property
    def needs_text(self) -> bool:
        """Whether a model that only gives features would fall short."""
        if self.clicks is not None and self.concepts is None:
            return False
        if self.bank is None:
            return True
        if self.bank.examples is None:
            return self.bank.source.get("kind") != "dino"
        asked = Vocabulary.of(self.concepts).classes if self.concepts is not None else {}
        shown = shown_by(self.bank)
        unshown = any(shown.keys().isdisjoint(map(name_key, [n, *ws])) for n, ws in asked.items())
        return unshown or bool(self.background and not asked and not background_class(shown))

    def vocabularies(self, model: Model) -> tuple[Vocabulary, Vocabulary | None]:
        """The classes that are scored, and those that the model is asked for, if any."""
        if self.by_clicks_alone:
            return Vocabulary.singly(self._pointed_at), None
        if self.bank is not None and self.by_example(model):
            return _by_example(self, self.bank, model)
        concepts, background = self.concepts, self.background
        if self.bank is not None and concepts is None and model.reads_text:
            # The words that it was harvested for. The model brings its own for the background.
            concepts = classes = dict(classes_of(self.bank).classes)
            behind = len(classes) > 1 and classes.pop(background_class(classes) or "", ())
            background = bool(behind) if background is None else background
        if background is None and self.objects and self.names_things(model):
            background = True  # or all that lies between the objects would become one
        vocabulary = model.vocabulary(concepts, background)
        return vocabulary, vocabulary

    def clicks_by_class(self, scored: Vocabulary) -> Clicks:
        """For all the result's classes: those that words or examples find, and then the others.

        A background that only clicks have goes first. One class alone gets one, to stand out from.
        """
        classes = {} if self.by_clicks_alone else scored.classes
        listed: dict[str, list[tuple[float, float]]] = {name: [] for name in classes}
        owners = {
            name_key(word): name
            for name, words in classes.items()
            for word in words
            if word not in scored.rivals
        } | {name_key(name): name for name in classes}
        for name, points in (self.clicks or {}).items():
            listed.setdefault(owners.get(name_key(name), name), []).extend(points)
        alone = (len(listed) == 1 and any(listed.values())) or bool(self.boxes and not classes)
        wanted = alone if self.background is None else self.background
        behind = background_class(listed) or ("background" if wanted else None)
        return listed if behind is None or behind in classes else {behind: [], **listed}


def _asked(query: Query, bank: PrototypeBank) -> Vocabulary:
    if query.concepts is not None:
        return Vocabulary.of(query.concepts)
    if query.background and bank.examples is None and not bank.classes:
        return Vocabulary.of(group_background(bank.concepts))
    return classes_of(bank)


def _by_example(
    query: Query, bank: PrototypeBank, model: Model
) -> tuple[Vocabulary, Vocabulary | None]:
    asked, shown = _asked(query, bank), shown_by(bank)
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
    by_words = query.concepts is not None and model.reads_text
    clicked = set() if by_words else set(map(name_key, query.clicks or ()))
    unshown = [
        name
        for name, words in vocabulary.classes.items()
        if shown.keys().isdisjoint(map(name_key, words)) and name_key(name) not in clicked
    ]
    if unshown and model.reads_text:
        # The background competes even if it isn't wanted, or a word would claim all the rest.
        return vocabulary, model.vocabulary(asked.classes, True)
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
    return vocabulary, None
