import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, TypeVar

import torch

from maviseg.backends import choice
from maviseg.capture.capture import Capture
from maviseg.cli import console
from maviseg.cli.options import Overwrite, output_option
from maviseg.core import readout
from maviseg.core.graph import build_graph, diffuse
from maviseg.core.vocabulary import Vocabulary
from maviseg.io import drawing, images
from maviseg.io.ownership import Owner

ASSETS = Path(__file__).parent.parent / "assets"

Result = TypeVar("Result")


def demo(
    out: Annotated[Path, output_option(help="The PNG to write.")] = Path("demo.png"),
    overwrite: Overwrite = False,
) -> None:
    """Refine a real photograph's bundled word scores. Needs no download."""
    owner, purpose = Owner.of(ASSETS.iterdir(), overwrite), {"kind": "demo"}
    if out.is_file() and not owner.is_input(out):
        numbered = (out.with_stem(f"{out.stem}-{number}") for number in itertools.count(2))
        out = next(p for p in itertools.chain([out], numbered) if not owner.objection(p, purpose))
    owner.require(out, purpose)
    capture, photo = (
        Capture.load(ASSETS / "demo-words.safetensors"),
        images.read_image(ASSETS / "demo.jpg"),
    )
    times = []

    def timed(stage: str, run: Callable[[], Result]) -> Result:
        run()  # the first call pays for imports and thread start-up
        start = time.perf_counter()
        result = run()
        times.append((stage, f"{1e3 * (time.perf_counter() - start):.1f} ms"))
        return result

    field = timed("fuse_scores", lambda: capture.refine(iterations=0))
    graph = timed("build_graph", lambda: build_graph(capture.features))
    refined = timed("diffuse", lambda: diffuse(graph, field))
    vocabulary = Vocabulary(capture.classes or {})
    planes = [
        vocabulary.class_scores(each, capture.concepts).T.unflatten(1, capture.grid)
        for each in (field, refined)
    ]
    masks = {
        "Raw word scores": readout.upsample_labels(planes[0], photo, edges=False),
        "Refined": readout.upsample_labels(planes[1], photo, edges=False),
        "Refined, along edges": timed(
            "upsample_labels", lambda: readout.upsample_labels(planes[1], photo)
        ),
    }

    names = vocabulary.names
    panels = {caption: drawing.tint(photo, mask.numpy(), names) for caption, mask in masks.items()}
    sheet = drawing.with_legend(
        drawing.side_by_side({"Photograph": photo, **panels}), names, range(len(names))
    )
    owner.write_picture(out, sheet, purpose)
    console.say(f"{capture.source['photograph']}\n{capture.source['scores']}")
    tokens, channels = capture.features.shape
    backend = choice.automatic_choice(torch.device("cpu"))
    console.say_classes(vocabulary.classes)
    words = len(capture.concepts)
    console.say(f"{tokens} tokens, {channels} channels, {words} words; backend {backend}")
    console.table(["stage", "time"], times)
    console.say(f"Wrote {out}")
