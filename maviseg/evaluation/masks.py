"""--save-masks: an image's refined mask, and a sheet that sets it beside the truth."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from maviseg.evaluation.benchmarks import VOID
from maviseg.io import drawing


def mask_and_sheet(
    image: Image.Image, classes: Sequence[str], labels: dict[str, np.ndarray]
) -> tuple[Image.Image, Image.Image]:
    """`labels` holds the maps under "Truth", "Unrefined" and "Refined". Void is left untinted."""
    panels = {"Photograph": image}
    for caption, each in labels.items():
        tinted = drawing.tint(image, np.where(each == VOID, 0, each), classes)
        panels[caption] = Image.composite(image, tinted, Image.fromarray(each == VOID))
    scored = np.concatenate([each[each != VOID] for each in labels.values()])
    sheet = drawing.with_legend(drawing.side_by_side(panels), classes, drawing.by_area(scored))
    return drawing.indexed_mask(labels["Refined"], classes), sheet
