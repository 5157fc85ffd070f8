from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from typer import Argument, Option

from maviseg.capture.capture import Capture, stored_view
from maviseg.cli import console
from maviseg.cli.options import (
    Bank,
    Click,
    Edges,
    Overwrite,
    RefineOptions,
    output_option,
    parse_clicks,
    query_option,
    with_option_groups,
)
from maviseg.core.prototypes import PrototypeBank
from maviseg.io import files, images, marks
from maviseg.io.digests import Digests, digest_of_pixels
from maviseg.io.ownership import Owner
from maviseg.pipeline.query import Query
from maviseg.runs.mask_folder import MaskFolder

_SCORES_VERSION = 1


@with_option_groups
def refine(
    file: Annotated[Path, Argument(help="A capture, as safetensors.")],
    *,
    out: Annotated[
        Path, output_option(help="The folder for the mask, overlay, labels and scores.")
    ] = Path("refined"),
    image: Annotated[
        Path | None, Option(help="The photograph, for the overlay and the mask's size.")
    ] = None,
    click: Click = None,
    background: Annotated[
        bool, query_option("--background", help="Make one class of the seven background words.")
    ] = False,
    bank: Bank = None,
    edges: Edges = None,
    overwrite: Overwrite = False,
    refining: RefineOptions,
) -> None:
    """Refine a stored capture's scores, or clicks on its features."""
    if edges and image is None:
        raise ValueError("--edges needs the photograph: give --image")
    clicks, owner = parse_clicks(click), Owner.of([file, image, bank], overwrite)
    folder = MaskFolder(out, [file], [marks.SCORES], owner, clicks=clicks)
    capture = Capture.load(file)
    picture = images.read_photograph(image) if image else None
    given = PrototypeBank.load(bank) if bank else None
    query = Query(None, clicks, background or None, given)
    view = stored_view(capture, picture.image.size if picture else None)
    result = view.segment(query, picture, edges, **refining.keywords())

    scores = {"scores": torch.from_numpy(result.scores).flatten(0, 1)}
    stored = files.tensor_bytes(
        "scores", _SCORES_VERSION, scores, concepts=result.classes, grid=capture.grid
    )
    digests = (
        Digests(files.digest_of(image), digest_of_pixels(picture.image))
        if image and picture
        else None
    )
    if not folder.write(result, file, {marks.SCORES: stored}, photograph=image, digests=digests):
        raise ValueError(
            f"you have clicked on or changed {folder.persons_work(file)}; choose another --out, "
            "or pass --overwrite"
        )
    labels, pixels = np.unique(result.labels, return_counts=True)
    shares = [
        (label, result.classes[label], f"{count / pixels.sum():.1%}")
        for label, count in zip(labels, pixels, strict=True)
    ]
    console.table(["label", "class", "share"], shares)
    console.say(f"Wrote {folder.mask_of(file)}, with its overlay, labels and scores")
