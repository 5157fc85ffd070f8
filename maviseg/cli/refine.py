from dataclasses import replace

import numpy as np
import torch

from maviseg.capture.capture import Capture
from maviseg.cli import console
from maviseg.cli.flags import Refine
from maviseg.cli.options import parse_clicks
from maviseg.core.prototypes import PrototypeBank
from maviseg.io import files, images, provenance
from maviseg.io.digests import Digests, digest_of_pixels
from maviseg.io.ownership import Owner
from maviseg.pipeline.query import Query
from maviseg.runs.mask_folder import MaskFolder
from maviseg.runs.outputs import Outputs

_SCORES_VERSION = 1


def run(flags: Refine) -> None:
    file, image, bank = flags.file, flags.image, flags.bank
    if flags.edges and image is None:
        raise ValueError("--edges needs the photograph: give --image")
    clicks, owner = parse_clicks(flags.click), Owner.of([file, image, bank], flags.overwrite)
    folder = MaskFolder(flags.out, [file], [provenance.SCORES], owner, clicks=clicks)
    capture = Capture.load(file)
    picture = images.read_photograph(image) if image else None
    given = PrototypeBank.load(bank) if bank else None
    query = Query(None, clicks, flags.background or None, given)
    result = capture.open(picture).segment(query, flags.edges, **flags.refining.keywords())
    result = result if picture else replace(result, image=None)

    scores = {"scores": torch.from_numpy(result.scores).flatten(0, 1)}
    stored = files.tensor_bytes(
        "scores", _SCORES_VERSION, scores, concepts=result.classes, grid=capture.grid
    )
    digests = (
        Digests(files.digest_of(image), digest_of_pixels(picture.image))
        if image and picture
        else None
    )
    if not folder.write(file, Outputs.of(result, {provenance.SCORES: stored}, digests), image):
        raise ValueError(
            f"you have clicked on or changed {folder.persons_work(file)}; "
            "choose another --out, or pass --overwrite"
        )
    labels, pixels = np.unique(result.labels, return_counts=True)
    shares = [
        (label, result.classes[label], f"{count / pixels.sum():.1%}")
        for label, count in zip(labels, pixels, strict=True)
    ]
    console.table(["label", "class", "share"], shares)
    console.say(f"Wrote {folder.file_of(file)}, with its overlay, labels and scores")
