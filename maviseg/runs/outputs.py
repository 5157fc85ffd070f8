"""One photograph's files, before it is known where they go."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from maviseg.io import drawing, provenance
from maviseg.io.digests import Digests
from maviseg.masks.stored_objects import certainty_rows
from maviseg.pipeline.segmentation import Segmentation

Labels = Mapping[str, Any]  # fields of a labels file


class Outputs(NamedTuple):
    contents: Mapping[str, bytes]  # by ending, in the order in which they are put in place
    labels: Labels

    @classmethod
    def of(
        cls,
        result: Segmentation,
        extras: Mapping[str, bytes] | None = None,
        digests: Digests | None = None,
        overlay: bytes | None = None,
        **fields: Any,
    ) -> "Outputs":
        contents = {
            **(extras or {}),
            provenance.MASK: provenance.png_bytes(result.mask(), "mask"),
            provenance.OVERLAY: overlay or provenance.png_bytes(result.overlay(), "overlay"),
        }
        labels = {
            "width": result.labels.shape[1],
            "height": result.labels.shape[0],
            "labels": result.classes,
            "pixels": np.bincount(result.labels.ravel(), minlength=len(result.classes)).tolist(),
            "colors": drawing.hex_colours(result.classes),
            "digests": digests._asdict() if digests else {},
            "certainty": certainty_rows(result.certainty),
            "job": None,
            "weights": None,
        }
        return cls(contents, labels | fields)
