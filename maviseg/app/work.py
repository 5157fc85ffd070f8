"""All that a page says about the mask that it wants, and the command that gives the same."""

import shlex
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field, FiniteFloat

from maviseg.app.models import Setup
from maviseg.review.picture import pixel_at
from maviseg.review.search import Search
from maviseg.review.sheet import MOST_EDITS, Names, Sheet

BANK_FILE = "bank.safetensors"


class PageClick(BaseModel):
    name: str
    across: FiniteFloat  # as shares of the photograph's width and height
    down: FiniteFloat


class Example(BaseModel):
    photograph: str
    sheet: Sheet


class Given(BaseModel):
    """The command's own bank."""

    id: str
    names: tuple[str | None, ...]  # what its classes are called now, if they are still listed


class About(BaseModel):
    photograph: str  # its id
    sheet: Sheet


class Saving(About):
    names: Names
    version: str | None


class Work(Search):
    photograph: str
    name: str
    sheet: Sheet | None = None  # once it has one, the search no longer counts
    clicks: Annotated[tuple[PageClick, ...], Field(max_length=MOST_EDITS)] = ()
    given: Given | None = None
    examples: tuple[Example, ...] = ()
    cutout: str | None = None  # the class to cut out
    crop: bool = False

    def points(self, size: tuple[int, int]) -> dict[str, list[tuple[int, ...]]]:
        points: dict[str, list[tuple[int, ...]]] = {name: [] for name in self.names}
        for click in self.clicks:
            points.setdefault(click.name, []).append(pixel_at((click.across, click.down), size))
        return {name: each for name, each in points.items() if each or not self.by_name}

    def command(self, setup: Setup, size: tuple[int, int], own_bank: bool) -> str:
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
        for each, points in self.points(size).items():
            for point in [f"{x},{y}" for x, y in points] or [""]:
                words += ["--click", f"{each}:{point}"]
        words += ["--iterations", "0"] * (self.view == "unrefined")
        words.append("--edges" if self.view == "edges" else "--no-edges")
        words += ["--alpha", str(self.alpha), "--neighbors", str(self.neighbors)]
        return shlex.join(["maviseg", *words, "--out", "masks"])
