"""What to look for in a photograph."""

from dataclasses import dataclass, replace

from maviseg.common.names import name_key
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.vocabulary import Concepts, Vocabulary, background_class
from maviseg.pipeline.clicks import Clicks, require_clicks


@dataclass(frozen=True)
class Query:
    """Words, clicks or both; or else all that there are anchors, stored scores or a bank for."""

    concepts: Concepts | None = None
    clicks: Clicks | None = None
    background: bool | None = None  # None leaves it to the kind of model
    bank: PrototypeBank | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.bank, PrototypeBank | None):
            raise ValueError(f"bank must be a PrototypeBank, not a {type(self.bank).__name__}")
        if self.clicks is not None:
            object.__setattr__(self, "clicks", clicks := require_clicks(self.clicks))
            if self.by_clicks_alone and not any(clicks.values()):
                raise ValueError("clicks must give some class a list of (x, y) points")

    @property
    def by_clicks_alone(self) -> bool:
        """Otherwise any clicks correct what words or examples find."""
        shown = self.bank is not None and self.bank.examples is not None
        return self.clicks is not None and self.concepts is None and not shown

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
        alone = len(listed) == 1 and any(listed.values())
        wanted = alone if self.background is None else self.background
        behind = background_class(listed) or ("background" if wanted else None)
        return listed if behind is None or behind in classes else {behind: [], **listed}

    def by_default(self, background: bool | None) -> "Query":
        """With this background, unless it has its own or has clicks and no words."""
        settled = self.background is not None or (self.clicks and self.concepts is None)
        return self if settled else replace(self, background=background)
