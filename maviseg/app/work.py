"""All that a page says about the mask that it wants, as a call and as a command."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, FiniteFloat

import maviseg
from maviseg.app.models import Setup
from maviseg.common.names import name_key
from maviseg.core.vocabulary import Vocabulary, background_class

BANK_FILE = "bank.safetensors"
MOST_CLASSES = 255  # and the background, which fills a PNG's palette
PREVIEW_SIDE = 1024


class Class(BaseModel):
    name: str
    words: list[str]


class PageClick(BaseModel):
    name: str
    across: FiniteFloat  # as shares of the photograph's width and height
    down: FiniteFloat


class Example(BaseModel):
    id: str
    names: tuple[str | None, ...]  # what its classes are called now, if they are still listed


def classes_in(text: str) -> list[Class]:
    """As `--concepts` reads them, but with any background first."""
    classes = Vocabulary.of(text).classes
    if len(classes) > MOST_CLASSES:
        raise ValueError(f"there are {len(classes):,} classes; the app's limit is {MOST_CLASSES}")
    names = sorted(classes, key=lambda name: name != background_class(classes))
    return [Class(name=name, words=list(classes[name])) for name in names]


class Work(BaseModel):
    photograph: str  # its id
    name: str
    classes: Annotated[list[Class], Field(min_length=1, max_length=MOST_CLASSES)]
    background: bool = True  # as label 0, unless it is one of the classes
    by_name: bool = False
    clicks: list[PageClick] = []
    examples: list[Example] = []
    view: Literal["unrefined", "refined", "edges"] = "edges"
    alpha: float = 0.9
    neighbors: int = 60
    cutout: str | None = None  # the class to cut out
    crop: bool = False

    @property
    def names(self) -> list[str]:
        """In the order of their labels."""
        names = [each.name for each in self.classes]
        return ["background"] * (self.background and not background_class(names)) + names

    def _points(self, size: tuple[int, int]) -> dict[str, list[tuple[int, ...]]]:
        """Without words, a class with no clicks is listed too, so that the others' labels hold."""
        points: dict[str, list[tuple[int, ...]]] = {name: [] for name in self.names}
        for click in self.clicks:
            shares = zip((click.across, click.down), size, strict=True)
            pixel = tuple(int(min(max(share * side, 0), side - 1)) for share, side in shares)
            points.setdefault(click.name, []).append(pixel)
        return {name: each for name, each in points.items() if each or not self.by_name}

    def _numbered_as_listed(self, result: maviseg.Segmentation) -> maviseg.Segmentation:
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
        self, ready: maviseg.PreparedImage, bank: maviseg.PrototypeBank | None, preview: bool
    ) -> maviseg.Segmentation | None:
        """None until there is something to go by."""
        if not (self.by_name or self.clicks or bank):
            return None
        options: dict[str, Any] = {"iterations": 0} if self.view == "unrefined" else {}
        result = ready(
            {each.name: each.words for each in self.classes} if self.by_name else None,
            clicks=self._points(ready.size) or None,  # type: ignore[arg-type]
            background=self.background and self.by_name,
            bank=bank,
            edges=self.view == "edges",
            alpha=self.alpha,
            neighbors=self.neighbors,
            preview=PREVIEW_SIDE if preview else None,
            **options,
        )
        return self._numbered_as_listed(result)

    def command(self, setup: Setup, size: tuple[int, int], own_bank: bool) -> str:
        """That gives the same mask."""
        name = f"./{self.name}" if self.name.startswith("-") else self.name
        if isinstance(setup.model, Path):
            words = ["refine", str(setup.model), "--image", name]
        else:
            words = ["segment", name, *setup.flags]
        words += ["--bank", BANK_FILE] * own_bank  # the last one counts
        if self.by_name:
            words += ["--concepts", ", ".join("|".join(each.words) for each in self.classes)]
            words.append("--background" if self.background else "--no-background")
        elif len(self.names) == 1 and words[0] == "segment":
            words.append("--no-background")
        for each, points in self._points(size).items():
            for point in [f"{x},{y}" for x, y in points] or [""]:
                words += ["--click", f"{each}:{point}"]
        words += ["--iterations", "0"] * (self.view == "unrefined")
        words.append("--edges" if self.view == "edges" else "--no-edges")
        words += ["--alpha", str(self.alpha), "--neighbors", str(self.neighbors)]
        return shlex.join(["maviseg", *words, "--out", "masks"])
