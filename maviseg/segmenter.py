"""From a photograph and words to a mask."""

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from PIL import Image

from maviseg import readout
from maviseg.capture.capture import Capture
from maviseg.capture.dino import Clicks
from maviseg.capture.loading.models import make_capturer
from maviseg.io import drawing, images, marks
from maviseg.io.files import PathLike
from maviseg.prototypes import PrototypeBank
from maviseg.query import Query
from maviseg.refinement import refine
from maviseg.vocabulary import Concepts, Vocabulary

_REFINE_OPTIONS = set(inspect.signature(refine).parameters) - {
    "scores",
    "features",
    "bank",
    "time_dim",
    "concepts",
}


@dataclass(frozen=True, eq=False)
class Segmentation:
    classes: tuple[str, ...]
    labels: np.ndarray = field(repr=False)  # height × width int32, indexing `classes`
    scores: np.ndarray = field(repr=False)  # token rows × token columns × classes float32
    image: Image.Image | None = field(default=None, repr=False)

    def mask(self) -> Image.Image:
        """An indexed image whose pixel values are the labels."""
        return drawing.indexed_mask(self.labels, self.classes)

    def overlay(self) -> Image.Image:
        """The photograph tinted by class, above a legend of the classes found, largest first."""
        tinted = drawing.tint(self.image, self.labels, self.classes)
        return drawing.with_legend(tinted, self.classes, drawing.by_area(self.labels))

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        shown = self.overlay()
        shown.thumbnail((1600, 1600))
        return marks.png_bytes(shown, "overlay")


def segment_capture(
    capture: Capture,
    image: Image.Image | None = None,
    bank: PrototypeBank | None = None,
    edges: bool = False,
    clicks: Clicks | None = None,
    **options: Any,
) -> Segmentation:
    """Refines, then reads out at the photograph's size, or the grid's if that is unknown."""
    vocabulary = Vocabulary.of(capture.classes or {name: name for name in capture.concepts})
    scores = vocabulary.class_scores(capture.refine(bank, **options), capture.concepts)
    scores = scores.unflatten(0, capture.grid)
    size = image.size if image else capture.size or capture.grid[::-1]
    labels = readout.label_pixels(
        scores.permute(2, 0, 1), size, image if edges else None, options.get("backend", "auto")
    )
    result = Segmentation(vocabulary.names, labels.cpu().numpy(), scores.cpu().numpy(), image)
    lost = [
        f"{name}:{x:g},{y:g} went to {result.classes[winner]}"
        for label, (name, points) in enumerate((clicks or {}).items())
        for x, y in points
        if (winner := result.labels[int(y), int(x)]) != label
    ]
    if lost:
        warnings.warn(
            f"not every click kept its own pixel: {'; '.join(lost)}. An object smaller than a "
            "token needs a higher resolution, or fewer iterations",
            stacklevel=3,
        )
    return result


class Segmenter:
    """A frozen model and the refinement behind it.

    Args:
        model: a hub id, a local folder, or an already loaded diffusion pipeline, `CLIPModel` or
            DINO model. A loaded one is used where it is, and left as it was.
        bank: a `PrototypeBank`, or the path of one.
        edges: make masks follow the photograph's edges, as `upsample_labels` does.
        **options: `refine`'s options, and the capture's (docs/captures.md), such as `resolution`.
    """

    def __init__(
        self,
        model: Any,
        *,
        bank: PrototypeBank | PathLike | None = None,
        edges: bool = False,
        **options: Any,
    ) -> None:
        self.edges = edges
        self._refine_options = {name: options.pop(name) for name in _REFINE_OPTIONS & set(options)}
        self.bank = (
            bank if bank is None or isinstance(bank, PrototypeBank) else PrototypeBank.load(bank)
        )
        self._capturer = make_capturer(model, **options)
        if self.bank is not None:
            self.bank.require_source(self.source)

    @classmethod
    def from_pretrained(cls, model: Any, **options: Any) -> "Segmenter":
        return cls(model, **options)

    @property
    def source(self) -> Mapping[str, Any]:
        """The model and settings that captures come from."""
        return self._capturer.source

    def capture(
        self,
        image: images.ImageLike,
        concepts: Concepts | None = None,
        *,
        clicks: Clicks | None = None,
        background: bool = False,
    ) -> Capture:
        """The unrefined scores and features. The arguments are those of a call."""
        query = Query(concepts, clicks, background)
        return query.capture(self._capturer, images.read_image(image))

    def __call__(
        self,
        image: images.ImageLike,
        concepts: Concepts | None = None,
        *,
        clicks: Clicks | None = None,
        background: bool = False,
    ) -> Segmentation:
        """Segment a path, a PIL image or an uint8 array or tensor.

        Args:
            concepts: ["dog|puppy", "sofa"] or {"dog": ["dog", "puppy"], "sofa": "sofa"}. With
                anchors, it defaults to all of theirs.
            clicks: for DINO models, {"dog": [(x, y), ...], ...} in the upright image's pixels.
            background: add a class, as label 0, of the paper's seven background words.
        """
        picture = images.read_image(image)
        capture = self.capture(picture, concepts, clicks=clicks, background=background)
        return segment_capture(
            capture, picture, self.bank, self.edges, clicks, **self._refine_options
        )
