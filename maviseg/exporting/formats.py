"""Writing masks in whichever format is asked for."""

import functools
from pathlib import Path

from maviseg.common.defaults import VAL_SHARE
from maviseg.exporting import coco, cvat, targets, yolo
from maviseg.exporting.source import Source
from maviseg.io import provenance
from maviseg.io.ownership import Owner

FORMATS = "coco", "yolo", "cvat"


def export(
    form: str,
    source: Source,
    masks: Path,
    out: Path,
    owner: Owner,
    *,
    run_lengths: bool = False,
    copy_images: bool = True,
    val_share: float = VAL_SHARE,
) -> None:
    """`masks` is where those of the source lie."""
    purpose = {"kind": f"{form} export", "inputs": provenance.inputs_digest([masks])}
    if form == "yolo":
        contents = yolo.contents(source, out, copy_images, val_share)
        targets.write_folder(out, *contents, owner, purpose)
    else:
        write = functools.partial(coco.write, as_runs=run_lengths) if form == "coco" else cvat.write
        targets.write_file(out, functools.partial(write, source), owner, purpose)
