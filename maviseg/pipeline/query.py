"""What to look for in a photograph."""

from dataclasses import dataclass

from maviseg.core.vocabulary import Concepts
from maviseg.pipeline.clicks import Clicks


@dataclass(frozen=True)
class Query:
    """Words, clicks, or with neither all of a model's anchors or a stored capture's scores."""

    concepts: Concepts | None = None
    clicks: Clicks | None = None
    background: bool | None = None  # None leaves it to the kind of model

    def __post_init__(self) -> None:
        if self.clicks is not None and (self.concepts is not None or self.background):
            raise ValueError("clicks name the classes themselves: drop concepts and background")
