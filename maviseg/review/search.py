"""What the model is to look for, in every photograph."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field

from maviseg.common.names import name_key
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.vocabulary import Vocabulary, background_class
from maviseg.masks.mask import BACKGROUND
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.segmentation import Segmentation
from maviseg.review.sheet import MOST_CLASSES, Name

UNNAMED = "object"  # what there is to click on until a class is named


class Class(BaseModel):
    name: Name
    words: list[Name]


def listed(classes: Any) -> list[Class]:
    """From anything that `concepts` may be, with any background first."""
    words = Vocabulary.of(classes).classes
    if len(words) > MOST_CLASSES:
        raise ValueError(f"there are {len(words):,} classes; the app's limit is {MOST_CLASSES}")
    names = sorted(words, key=lambda name: name != background_class(words))
    return [Class(name=name, words=list(words[name])) for name in names]


class Search(BaseModel):
    classes: Annotated[list[Class], Field(max_length=MOST_CLASSES)] = []
    background: bool = True  # as label 0, unless it is one of the classes
    by_name: bool = True
    view: Literal["unrefined", "refined", "edges"] = "edges"
    alpha: float = 0.9
    neighbors: int = 60
    carrying: Literal["tried", "always", "never"] = "tried"  # of done photographs to the others

    @property
    def has_names(self) -> bool:
        return any(not background_class([each.name]) for each in self.classes)

    @property
    def names(self) -> list[str]:
        """In the order of their labels."""
        names = [each.name for each in self.classes] + [UNNAMED] * (not self.has_names)
        return [BACKGROUND] * (self.background and not background_class(names)) + names

    def points(self, size: tuple[int, int]) -> dict[str, list[tuple[int, ...]]]:
        """Without words, a class with no clicks is listed too, so that the others' labels hold."""
        return {} if self.by_name else {name: [] for name in self.names}

    def _numbered_as_listed(self, result: Segmentation) -> Segmentation:
        """Examples bring an order of their own."""
        place = {name_key(name): number for number, name in enumerate(self.names)}
        places = [place.get(name_key(name), len(place)) for name in result.classes]
        if places == sorted(places):
            return result
        order = np.argsort(places, kind="stable")
        return replace(
            result,
            classes=tuple(result.classes[label] for label in order),
            labels=order.argsort().astype(np.int32)[result.labels],
            scores=result.scores[..., order],
        )

    def segment(
        self,
        ready: PreparedImage,
        bank: PrototypeBank | None,
        objects: bool,
        preview: int | None = None,
    ) -> Segmentation | None:
        """None until there is something to go by."""
        points = self.points(ready.size)
        if not (self.by_name or any(points.values()) or bank):
            return None
        options: dict[str, Any] = {"iterations": 0} if self.view == "unrefined" else {}
        result = ready(
            {each.name: each.words for each in self.classes} if self.by_name else None,
            clicks=points or None,  # type: ignore[arg-type]
            background=self.background and self.by_name,
            bank=bank,
            edges=self.view == "edges",
            objects=objects,
            alpha=self.alpha,
            neighbors=self.neighbors,
            preview=preview,
            **options,
        )
        return self._numbered_as_listed(result)
