import itertools
from pathlib import Path

import torch

from maviseg.backends import choice
from maviseg.capture.capture import Capture
from maviseg.cli import console
from maviseg.cli.flags import Demo
from maviseg.core.vocabulary import Vocabulary
from maviseg.io import drawing, images
from maviseg.io.ownership import Owner

ASSETS = Path(__file__).parent.parent / "assets"
_STAGES = {
    "fuse_scores": "fuse_scores",
    "build_graph": "build_graph",
    "diffuse": "diffuse",
    "upsample": "upsample_labels",
}


def run(flags: Demo) -> None:
    out = flags.out
    owner, purpose = Owner.of(ASSETS.iterdir(), flags.overwrite), {"kind": "demo"}
    if out.is_file() and not owner.is_input(out):
        numbered = (out.with_stem(f"{out.stem}-{number}") for number in itertools.count(2))
        out = next(p for p in itertools.chain([out], numbered) if not owner.objection(p, purpose))
    owner.require(out, purpose)
    capture, photo = (
        Capture.load(ASSETS / "demo-words.safetensors"),
        images.read_image(ASSETS / "demo.jpg"),
    )
    capture.prepare(photo)()  # the first call pays for imports and thread start-up
    ready = capture.prepare(photo)
    masks = {
        "Raw word scores": ready(iterations=0, edges=False),
        "Refined": ready(edges=False),
        "Refined, along edges": ready(edges=True),
    }
    times = [(title, f"{1e3 * ready.seconds[stage]:.1f} ms") for stage, title in _STAGES.items()]

    vocabulary = Vocabulary(capture.classes or {})
    names = vocabulary.names
    panels = {caption: drawing.tint(photo, mask.labels, names) for caption, mask in masks.items()}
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
