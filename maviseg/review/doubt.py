"""How much a mask is likely to gain from a person's look. docs/internals/review.md says why."""

import math

from maviseg.common.names import name_key
from maviseg.masks.mask import BACKGROUND
from maviseg.runs.outputs import Labels

_UNKNOWN = 0.5  # for a mask that doesn't say how sure its model was


def doubt_of(labels: Labels) -> float:
    """From a labels file alone, so that a folder is ordered without reading any mask."""
    areas, rows = labels["pixels"], "".join(labels.get("certainty", ()))
    things = (
        area
        for name, area in zip(labels["labels"], areas, strict=True)
        if area and name_key(name) != BACKGROUND
    )
    unsure = 2 - 2 * sum(bytes.fromhex(rows)) / (255 * len(rows) / 2) if rows else _UNKNOWN
    return unsure * sum(map(math.sqrt, things)) / math.sqrt(sum(areas))
