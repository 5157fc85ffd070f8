"""One browser tab's photograph and clicks, and the masks that they give."""

import shlex
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

import maviseg
from maviseg.app.lesson import Lesson

UNREFINED, REFINED, ALONG_EDGES = VIEWS = "Unrefined", "Refined", "Along edges"
PREVIEW_SIDE = 1024
BANK_FILE = "bank.safetensors"
_NEEDS_A_MODEL = "Words and your own photographs need the models"


@dataclass(frozen=True)
class Setup:
    """What the command was started with."""

    photograph: Path  # the one that a new tab shows
    model: maviseg.Segmenter | Path  # or the path of that photograph's stored capture
    flags: Sequence[str] = ()  # that choose this model on the command line
    successor: "Future[Setup] | None" = None  # takes over once its models have loaded

    def latest(self) -> "Setup":
        coming = self.successor
        return coming.result() if coming and coming.done() and not coming.exception() else self

    @property
    def waiting(self) -> bool:
        return self.successor is not None and not self.successor.done()

    @property
    def limitation(self) -> str | None:
        """Why there is only the bundled photograph."""
        if not isinstance(self.model, Path):
            return None
        if self.successor and not self.waiting and (error := self.successor.exception()):
            return f"{_NEEDS_A_MODEL}, which could not be loaded: {error}."
        return (
            f"{_NEEDS_A_MODEL}, which are loading. The first time they are a 1.6 GB download, "
            "which the terminal shows."
        )

    @property
    def examples(self) -> maviseg.PrototypeBank | None:
        """The bank that it was given, if that was made from masks."""
        bank = None if isinstance(self.model, Path) else self.model.bank
        return bank if bank and bank.examples else None

    @property
    def takes_clicks(self) -> bool:
        """A segmenter that was given no model has one for words and another for clicks."""
        for_words = {"--model", "--anchors", *["--bank"] * (self.examples is None)}
        return not self.takes_words or for_words.isdisjoint(self.flags)

    @property
    def takes_words(self) -> bool:
        source = {"kind": "dino"} if isinstance(self.model, Path) else self.model.source
        return source["kind"] != "dino" or "anchors" in source


class Controls(NamedTuple):
    words: str
    background: bool
    view: str
    alpha: float
    neighbors: int


class Click(NamedTuple):
    name: str
    x: int
    y: int


class Tab:
    def __init__(self, setup: Setup) -> None:
        self.setup = setup.latest()
        self.by_words = self.setup.takes_words
        self.clicks: list[Click] = []
        self.classes = ["object", "background"]  # to click on
        self.named: list[str] = []  # the classes of the last words
        self.forget_examples()
        self.open(self.setup.photograph, str(self.setup.photograph))

    def _learn(self, lesson: Lesson) -> None:
        """Its classes can then be clicked, to correct them."""
        self.lesson, taught = lesson, list(lesson.bank.concepts if lesson.bank else ())
        keys, clicked = {name.casefold() for name in taught}, {each.name for each in self.clicks}
        if not keys <= {name.casefold() for name in self.classes}:
            kept = [name for name in self.classes if name in clicked or name.casefold() in keys]
            listed = {name.casefold() for name in kept}
            self.classes = kept + [name for name in taught if name.casefold() not in listed]

    def add_example(self, controls: Controls) -> None:
        if isinstance(self.setup.model, Path):
            raise ValueError(self.setup.limitation)
        if (result := self.segment(controls, preview=False)) is None:
            raise ValueError("There is no mask to learn from yet.")
        self._learn(self.lesson.with_example(self.ready, result))

    def forget_examples(self) -> None:
        """Those that the command was started with stay."""
        self._learn(Lesson(bank=self.setup.examples).moved_on())

    @property
    def listed(self) -> list[str]:
        return self.named if self.by_words else self.classes

    def catch_up(self) -> bool:
        """Moves on to the models if they have just arrived. Clicks that were made stay."""
        before, clicks = self.setup, self.clicks
        if (latest := before.latest()) is before:
            return False
        self.setup = latest
        keeping = bool(clicks) and latest.takes_clicks and latest.photograph == before.photograph
        self.by_words = latest.takes_words and not keeping
        self.open(latest.photograph, str(latest.photograph))
        self.clicks = clicks if keeping else []
        self.forget_examples()
        return True

    def open(self, path: Path, name: str) -> None:
        """`name` is what the user calls it. After a bad file the tab is as it was."""
        model: Any = self.setup.model
        if isinstance(model, Path) and path != self.setup.photograph:
            raise ValueError(self.setup.limitation)
        try:
            ready = (maviseg.Capture.load(model) if isinstance(model, Path) else model).prepare(
                path
            )
        except ValueError as error:
            raise ValueError(str(error).replace(str(path), name)) from error
        if isinstance(model, Path):
            del ready.seconds["prepare"]  # no model ran
        self.ready, self.name, self.clicks = ready, name, []
        self.lesson = self.lesson.moved_on()
        self.small = ready.image.copy()
        self.small.thumbnail((PREVIEW_SIDE, PREVIEW_SIDE))

    def name_classes(self, text: str) -> None:
        """A class that is renamed keeps its clicks and its examples."""
        typed = (" ".join(name.split()) for name in text.split(","))
        names = list({name.casefold(): name for name in typed if name}.values())
        if not names:
            raise ValueError("Name the classes, with commas between them.")
        gone = [name for name in self.classes if name not in names]
        now = dict(zip(gone, (name for name in names if name not in self.classes), strict=False))
        self.lesson = self.lesson.renamed(now)
        renamed = (click._replace(name=now.get(click.name, click.name)) for click in self.clicks)
        self.classes, self.clicks = names, [click for click in renamed if click.name in names]

    def click(self, name: str, across: float, down: float) -> None:
        """At these shares of the photograph's width and height."""
        width, height = self.ready.image.size
        x, y = (min(max(int(s * n), 0), n - 1) for s, n in ((across, width), (down, height)))
        self.clicks.append(Click(name, x, y))

    def _points(self) -> dict[str, list[tuple[int, int]]]:
        points = {name: [c[1:] for c in self.clicks if c.name == name] for name in self.classes}
        return {name: each for name, each in points.items() if each}

    def segment(self, controls: Controls, preview: bool) -> maviseg.Segmentation | None:
        """None until there is something to tell apart."""
        query: dict[str, Any] = {"bank": self.lesson.bank}
        if self.by_words and controls.words.strip():
            query |= {"concepts": controls.words, "background": controls.background}
        elif not self.by_words and self.clicks:
            query["clicks"] = self._points()
        if not (query["bank"] or "concepts" in query or len(query.get("clicks", ())) > 1):
            return None
        if controls.view == UNREFINED:
            query["iterations"] = 0
        return self.ready(
            **query,
            edges=controls.view == ALONG_EDGES,
            alpha=controls.alpha,
            neighbors=controls.neighbors,
            preview=PREVIEW_SIDE if preview else None,
        )

    def command(self, controls: Controls) -> str:
        """That gives the same mask."""
        name = f"./{self.name}" if self.name.startswith("-") else self.name
        if isinstance(self.setup.model, Path):
            words = ["refine", str(self.setup.model), "--image", name]
        else:
            words = ["segment", name, *self.setup.flags]
        if self.lesson.bank is not self.setup.examples:
            words += ["--bank", BANK_FILE]  # the last one counts
        if self.by_words and controls.words.strip():
            background = "--background" if controls.background else "--no-background"
            words += ["--concepts", controls.words, background]
        elif not self.by_words:
            for each, points in self._points().items():
                words += [word for x, y in points for word in ("--click", f"{each}:{x},{y}")]
        words += ["--iterations", "0"] * (controls.view == UNREFINED)
        words.append("--edges" if controls.view == ALONG_EDGES else "--no-edges")
        words += ["--alpha", str(controls.alpha), "--neighbors", str(controls.neighbors)]
        return shlex.join(["maviseg", *words, "--out", "masks"])


def not_found(result: maviseg.Segmentation) -> list[str]:
    present = np.bincount(result.labels.ravel(), minlength=len(result.classes))
    absent = (name for name, pixels in zip(result.classes, present, strict=True) if not pixels)
    return [name for name in absent if name.casefold() != "background"]


def cutout(result: maviseg.Segmentation, name: str) -> Image.Image:
    """The photograph, transparent but for one class, with a soft edge that follows its own."""
    if name not in result.classes or result.image is None:
        raise ValueError(f"There is no {name} in the mask yet.")
    planes, label = result.scores.transpose(2, 0, 1), result.classes.index(name)
    (matte,) = maviseg.upsample_probabilities(planes, result.image, classes=[label])
    picture = result.image.copy()
    picture.putalpha(Image.fromarray((255 * matte).round().astype("uint8")))
    return picture
