"""How much a mask is likely to gain from a person's look. docs/internals/review.md says why."""

import numpy as np

from maviseg.core.vocabulary import background_class
from maviseg.masks.stored_objects import certainty_in
from maviseg.runs.outputs import Labels

_UNKNOWN = 0.5  # for a mask that doesn't say how sure its model was


def doubt_of(labels: Labels) -> float:
    """From a labels file alone, so that a folder is ordered without reading any mask."""
    areas = dict(zip(labels["labels"], labels["pixels"], strict=True))
    whole = sum(areas.values())
    areas.pop(background_class(areas), None)
    rows = labels.get("certainty")
    unsure = 2 * (1 - certainty_in(["".join(rows)]).mean() / 255) if rows else _UNKNOWN
    return float(unsure * np.sqrt(np.array([*areas.values()], float) / whole).sum())
