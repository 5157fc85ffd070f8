from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from typer import Argument, Option

from maviseg.capture.record import Capture
from maviseg.cli import console, outputs
from maviseg.cli.options import Bank, RefineOptions, with_option_groups
from maviseg.io import files, images
from maviseg.prototypes import PrototypeBank
from maviseg.segmenter import segment_capture
from maviseg.vocabulary import group_background

_SCORES, _SCORES_VERSION = ".scores.safetensors", 1


@with_option_groups
def refine(
    file: Annotated[Path, Argument(help="A capture, as safetensors.")],
    *,
    out: Annotated[
        Path, Option(help="The folder for the mask, overlay, labels and scores.")
    ] = Path("refined"),
    image: Annotated[
        Path | None, Option(help="The photograph, for the overlay and the mask's size.")
    ] = None,
    background: Annotated[
        bool, Option("--background", help="Make one class of the seven background words.")
    ] = False,
    bank: Bank = None,
    refining: RefineOptions,
) -> None:
    """Refine a stored capture."""
    outputs.require_folder(out)
    endings = outputs.MASK, outputs.OVERLAY, outputs.LABELS, _SCORES
    files.refuse_to_overwrite(
        (out / f"{file.stem}{end}" for end in endings), filter(None, (file, image, bank))
    )
    capture = Capture.load(file)
    if background:
        capture = replace(capture, classes=group_background(capture.concepts))
    picture = images.read_image(image) if image else None
    prototypes = PrototypeBank.load(bank) if bank else None
    result = segment_capture(capture, picture, prototypes, **refining.keywords())

    outputs.write_segmentation(result, out, file.stem, file)
    scores = {"scores": torch.from_numpy(result.scores).flatten(0, 1)}
    files.save_tensors(
        out / f"{file.stem}{_SCORES}",
        "scores",
        _SCORES_VERSION,
        scores,
        concepts=result.classes,
        grid=capture.grid,
    )
    labels, pixels = np.unique(result.labels, return_counts=True)
    shares = [
        (label, result.classes[label], f"{count / pixels.sum():.1%}")
        for label, count in zip(labels, pixels, strict=True)
    ]
    console.table(["label", "class", "share"], shares)
    console.say(f"Wrote {out / file.stem}{outputs.MASK}, with its overlay, labels and scores")
