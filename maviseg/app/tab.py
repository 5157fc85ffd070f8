"""One browser tab's photograph and clicks, and the masks that they give."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

import maviseg

UNREFINED, REFINED, ALONG_EDGES = VIEWS = "Unrefined", "Refined", "Along edges"
PREVIEW_SIDE = 1024
NEEDS_A_MODEL = (
    "Your own photographs need a model. Run: maviseg app --model facebook/dinov2-small"
    " (an 88 MB download; from the checkout, make app MODEL=facebook/dinov2-small)"
)


@dataclass(frozen=True)
class Setup:
    """What the command was started with."""

    photograph: Path  # the one that a new tab shows
    model: maviseg.Segmenter | Path  # or the path of that photograph's stored capture
    flags: Sequence[str] = ()  # that choose this model on the command line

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
        self.setup = setup
        self.clicks: list[Click] = []
        self.classes = [] if self.setup.takes_words else ["object", "background"]
        self.open(self.setup.photograph, str(self.setup.photograph))

    def open(self, path: Path, name: str) -> None:
        """`name` is what the user calls it. After a bad file the tab is as it was."""
        model: Any = self.setup.model
        if isinstance(model, Path) and path != self.setup.photograph:
            raise ValueError(NEEDS_A_MODEL)
        try:
            ready = (maviseg.Capture.load(model) if isinstance(model, Path) else model).prepare(
                path
            )
        except ValueError as error:
            raise ValueError(str(error).replace(str(path), name)) from error
        if isinstance(model, Path):
            del ready.seconds["prepare"]  # no model ran
        self.ready, self.name, self.clicks = ready, name, []
        self.small = ready.image.copy()
        self.small.thumbnail((PREVIEW_SIDE, PREVIEW_SIDE))

    def name_classes(self, text: str) -> None:
        """A class that is renamed keeps its clicks."""
        typed = (" ".join(name.split()) for name in text.split(","))
        names = list({name.casefold(): name for name in typed if name}.values())
        if not names:
            raise ValueError("Name the classes, with commas between them.")
        gone = [name for name in self.classes if name not in names]
        now = dict(zip(gone, (name for name in names if name not in self.classes), strict=False))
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
        if self.setup.takes_words:
            query: dict[str, Any] = {"concepts": controls.words, "background": controls.background}
        else:
            query = {"clicks": self._points()}
        if not (controls.words.strip() if self.setup.takes_words else len(query["clicks"]) > 1):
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
        if self.setup.takes_words:
            words += ["--concepts", controls.words, *["--background"] * controls.background]
        for each, points in self._points().items():
            words += [word for x, y in points for word in ("--click", f"{each}:{x},{y}")]
        words += {UNREFINED: ["--iterations", "0"], ALONG_EDGES: ["--edges"]}.get(controls.view, [])
        words += ["--alpha", str(controls.alpha), "--neighbors", str(controls.neighbors)]
        return shlex.join(["maviseg", *words, "--out", "masks"])


def cutout(result: maviseg.Segmentation, name: str) -> Image.Image:
    """The photograph, transparent but for one class, with a soft edge that follows its own."""
    if name not in result.classes or result.image is None:
        raise ValueError(f"There is no {name} in the mask yet.")
    planes, label = result.scores.transpose(2, 0, 1), result.classes.index(name)
    (matte,) = maviseg.upsample_probabilities(planes, result.image, classes=[label])
    picture = result.image.copy()
    picture.putalpha(Image.fromarray((255 * matte).round().astype("uint8")))
    return picture
