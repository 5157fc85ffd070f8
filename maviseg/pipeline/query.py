"""What to look for in a photograph."""

from dataclasses import dataclass, replace

from maviseg.core.prototypes import PrototypeBank
from maviseg.core.vocabulary import Concepts
from maviseg.pipeline.clicks import Clicks


@dataclass(frozen=True)
class Query:
    """Words or clicks; with neither, all that there are anchors, stored scores or a bank for."""

    concepts: Concepts | None = None
    clicks: Clicks | None = None
    background: bool | None = None  # None leaves it to the kind of model
    bank: PrototypeBank | None = None

    def __post_init__(self) -> None:
        if self.clicks is not None and (self.concepts is not None or self.background):
            raise ValueError("clicks name the classes themselves: drop concepts and background")
        if not isinstance(self.bank, PrototypeBank | None):
            raise ValueError(f"bank must be a PrototypeBank, not a {type(self.bank).__name__}")

    def by_default(self, background: bool | None) -> "Query":
        """With this background, unless it has its own or is of clicks."""
        settled = self.background is not None or self.clicks is not None
        return self if settled else replace(self, background=background)
