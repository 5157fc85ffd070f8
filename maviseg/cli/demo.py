import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import torch
from PIL import Image, ImageDraw
from typer import Option

from maviseg import readout
from maviseg.backends import choice
from maviseg.capture.record import Capture
from maviseg.cli import console
from maviseg.graph import build_graph, diffuse
from maviseg.io import drawing, files, images

ASSETS = Path(__file__).parent.parent / "assets"
_CAPTION_HEIGHT, _GAP = 34, 8

Result = TypeVar("Result")


def _side_by_side(panels: dict[str, Image.Image]) -> Image.Image:
    width, height = next(iter(panels.values())).size
    sheet = Image.new(
        "RGB", ((width + _GAP) * len(panels) - _GAP, height + _CAPTION_HEIGHT), "white"
    )
    for position, (caption, panel) in enumerate(panels.items()):
        left = position * (width + _GAP)
        sheet.paste(panel, (left, _CAPTION_HEIGHT))
        ImageDraw.Draw(sheet).text((left + 6, 5), caption, "black", drawing.font(20))
    return sheet


def demo(out: Annotated[Path, Option(help="The PNG to write.")] = Path("demo.png")) -> None:
    """Refine a bundled capture of a real photograph. Needs no download."""
    files.refuse_to_overwrite([out], ASSETS.iterdir())
    capture, photo = (
        Capture.load(ASSETS / "demo.safetensors"),
        images.read_image(ASSETS / "demo.jpg"),
    )
    times = []

    def timed(stage: str, run: Callable[[], Result]) -> Result:
        run()  # the first call pays for imports and thread start-up
        start = time.perf_counter()
        result = run()
        times.append((stage, f"{1e3 * (time.perf_counter() - start):.1f} ms"))
        return result

    field = timed("normalise scores", lambda: capture.refine(iterations=0))
    graph = timed("neighbours and graph", lambda: build_graph(capture.features))
    refined = timed("diffusion", lambda: diffuse(graph, field))
    after = timed(
        "read-out", lambda: readout.bilinear_labels(refined.unflatten(0, capture.grid), photo.size)
    )
    before = readout.bilinear_labels(field.unflatten(0, capture.grid), photo.size)

    names = capture.concepts
    tinted = (drawing.tint(photo, labels.numpy(), names) for labels in (before, after))
    sheet = _side_by_side(
        dict(zip(("Photograph", "Before", "After"), (photo, *tinted), strict=True))
    )
    images.write_png(out, drawing.with_legend(sheet, names, range(len(names))))
    console.say(f"{capture.source['photograph']}\n{capture.source['scores']}")
    tokens, channels = capture.features.shape
    backend = choice.automatic_choice(torch.device("cpu"))
    console.say(f"{tokens} tokens, {channels} channels, {len(names)} concepts; backend {backend}")
    console.table(["stage", "time"], times)
    console.say(f"Wrote {out}")
