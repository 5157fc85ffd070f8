"""--save-masks: an image's refined mask, and a sheet that sets it beside the truth."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from maviseg.evaluation.benchmarks import VOID
from maviseg.io import drawing, files, ownership


def paths(out: Path, name: str) -> tuple[Path, Path]:
    return out / "masks" / f"{name}.png", out / "masks" / f"{name}.sheet.png"


def save(
    out: Path, name: str, image: Image.Image, classes: Sequence[str], labels: dict[str, np.ndarray]
) -> None:
    """`labels` holds the maps under "Truth", "Unrefined" and "Refined". Void is left untinted."""
    panels = {"Photograph": image}
    for caption, each in labels.items():
        tinted = drawing.tint(image, np.where(each == VOID, 0, each), classes)
        panels[caption] = Image.composite(image, tinted, Image.fromarray(each == VOID))
    scored = np.concatenate([each[each != VOID] for each in labels.values()])
    sheet = drawing.with_legend(drawing.side_by_side(panels), classes, drawing.by_area(scored))
    mask_path, sheet_path = paths(out, name)
    files.write_atomically(
        mask_path, ownership.png_bytes(drawing.indexed_mask(labels["Refined"], classes), "mask")
    )
    files.write_atomically(sheet_path, ownership.png_bytes(sheet, "sheet"))
