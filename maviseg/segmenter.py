"""From a photograph and words to a mask."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from maviseg.capture.capture import Capture
from maviseg.capture.capturer import require_finite_output
from maviseg.capture.loading.models import make_capturer
from maviseg.capture.loading.placement import advice_on_memory
from maviseg.clicks import Clicks
from maviseg.io import images
from maviseg.io.files import PathLike
from maviseg.prepared import REFINE_DEFAULTS, PreparedImage
from maviseg.prototypes import PrototypeBank
from maviseg.query import ModelAnswers, Query
from maviseg.segmentation import Segmentation, segment_capture
from maviseg.vocabulary import Concepts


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
        self._refine_options = {
            name: options.pop(name) for name in REFINE_DEFAULTS.keys() & options.keys()
        }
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
        return ModelAnswers(self._capturer, images.read_image(image))(query)

    def prepare(self, image: images.ImageLike) -> PreparedImage:
        """Does all that depends only on the photograph. The result takes the rest of a call."""
        picture = images.read_image(image)

        def begin() -> tuple[ModelAnswers, Tensor | None]:
            with advice_on_memory(), torch.no_grad():
                view = self._capturer.view(picture, reused=True)
            if view.features is not None:
                require_finite_output("the model", self._capturer.network.dtype, view.features)
            return ModelAnswers(self._capturer, picture, view), view.features

        return PreparedImage(picture, begin, self.bank, self.edges, self._refine_options)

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
