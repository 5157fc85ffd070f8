"""From a photograph and words to a mask."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from maviseg.capture.capture import Capture
from maviseg.capture.capturer import Capturer, require_finite_output
from maviseg.capture.defaults import switched_on, with_default_model
from maviseg.capture.loading.placement import advice_on_memory
from maviseg.capture.registry import make_capturer
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.vocabulary import Concepts, Vocabulary
from maviseg.io import images
from maviseg.io.files import PathLike
from maviseg.pipeline.clicks import Clicks
from maviseg.pipeline.prepared import REFINE_DEFAULTS, PreparedImage
from maviseg.pipeline.query import ModelAnswers, Query
from maviseg.pipeline.segmentation import Segmentation, segment_capture


class Segmenter:
    """A frozen model and the refinement behind it.

    Args:
        model: a hub id, a local folder, or an already loaded diffusion pipeline, `SiglipModel`,
            `CLIPModel` or DINO model. A loaded one is used where it is, and left as it was. With
            none, words use SigLIP 2 and DINOv2, and clicks DINOv2, each loaded when first needed.
        bank: a `PrototypeBank`, or the path of one.
        edges: make masks follow the photograph's edges, as `upsample_labels` does.
        background: add a class for all that no word names. By default, this and `edges` are on for
            SigLIP and off for other models.
        **options: `refine`'s options, and the capture's (docs/captures.md), such as `resolution`.
    """

    def __init__(
        self,
        model: Any = None,
        *,
        bank: PrototypeBank | PathLike | None = None,
        edges: bool | None = None,
        background: bool | None = None,
        **options: Any,
    ) -> None:
        self.edges, self._background = edges, background
        self._refine_options = {
            name: options.pop(name) for name in REFINE_DEFAULTS.keys() & options.keys()
        }
        self.bank = (
            bank if bank is None or isinstance(bank, PrototypeBank) else PrototypeBank.load(bank)
        )
        self._options = {"model": model, **options}
        self._capturers: dict[bool, Capturer] = {}  # by whether they are for clicks
        if model is not None:
            self._capturers[True] = self._capturer
            self.edges, self._options = switched_on(edges, self.source), {}

    @classmethod
    def from_pretrained(cls, model: Any = None, **options: Any) -> "Segmenter":
        return cls(model, **options)

    def _capturer_for(self, clicks: bool) -> Capturer:
        if clicks not in self._capturers:
            capturer = make_capturer(**with_default_model(self._options, clicks))
            if self.bank is not None:
                self.bank.require_source(capturer.source)
            self._capturers[clicks] = capturer
        return self._capturers[clicks]

    @property
    def _capturer(self) -> Capturer:
        return self._capturer_for(clicks=False)

    @property
    def source(self) -> Mapping[str, Any]:
        """The model and settings that captures come from; with no model named, those of words."""
        return self._capturer.source

    def _answer(self, query: Query, answers_of: Callable[[Capturer], ModelAnswers]) -> Capture:
        if not self._capturers and query.concepts is not None:
            Vocabulary.of(query.concepts)  # a mistake is refused before any download
        if query.background is None and query.clicks is None:
            query = replace(query, background=self._background)
        return answers_of(self._capturer_for(query.clicks is not None))(query)

    def capture(
        self,
        image: images.ImageLike,
        concepts: Concepts | None = None,
        *,
        clicks: Clicks | None = None,
        background: bool | None = None,
    ) -> Capture:
        """The unrefined scores and features. The arguments are those of a call."""
        query, picture = Query(concepts, clicks, background), images.read_image(image)
        return self._answer(query, lambda capturer: ModelAnswers(capturer, picture))

    def prepare(self, image: images.ImageLike) -> PreparedImage:
        """Does all that depends only on the photograph. The result takes the rest of a call."""
        picture = images.read_image(image)

        @functools.cache
        def answers_of(capturer: Capturer) -> ModelAnswers:
            with advice_on_memory(), torch.no_grad():
                view = capturer.view(picture, reused=True)
            if view.features is not None:
                require_finite_output("the model", capturer.network.dtype, view.features)
            return ModelAnswers(capturer, picture, view)

        def begin() -> tuple[Callable[[Query], Capture], Tensor | None]:
            # Both default models have the same features, so SigLIP can wait until there are words.
            for_words = False in self._capturers or self.bank is not None
            view = answers_of(self._capturer_for(clicks=not for_words)).view
            assert view is not None
            return functools.partial(self._answer, answers_of=answers_of), view.features

        return PreparedImage(picture, begin, self.bank, self.edges, self._refine_options)

    def __call__(
        self,
        image: images.ImageLike,
        concepts: Concepts | None = None,
        *,
        clicks: Clicks | None = None,
        background: bool | None = None,
        edges: bool | None = None,
    ) -> Segmentation:
        """Segment a path, a PIL image or an uint8 array or tensor.

        Args:
            concepts: ["dog|puppy", "sofa"] or {"dog": ["dog", "puppy"], "sofa": "sofa"}. With
                anchors, it defaults to all of theirs.
            clicks: for DINO models, {"dog": [(x, y), ...], ...} in the upright image's pixels.
            background, edges: for this call, in place of the segmenter's. The background is
                label 0. Its words are SigLIP's rivals, or for other models the paper's seven.
        """
        picture = images.read_image(image)
        capture = self.capture(picture, concepts, clicks=clicks, background=background)
        edges = self.edges if edges is None else edges
        return segment_capture(capture, picture, self.bank, edges, clicks, **self._refine_options)
