"""From a photograph and words to a mask."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from PIL import Image

from maviseg.capture.capture import Capture, capture_from
from maviseg.capture.capturer import Capturer
from maviseg.capture.default_models import with_default_model
from maviseg.capture.registry import make_capturer
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.staged import REFINE_DEFAULTS
from maviseg.core.vocabulary import Concepts, Vocabulary
from maviseg.io import images
from maviseg.io.files import PathLike
from maviseg.pipeline.by_example import needs_text
from maviseg.pipeline.clicks import Clicks
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation
from maviseg.pipeline.view import View, follows_edges


class Segmenter:
    """A frozen model and the refinement behind it.

    Args:
        model: a hub id, a local folder, or an already loaded diffusion pipeline, `SiglipModel`,
            `CLIPModel` or DINO model. A loaded one is used where it is, and left as it was. With
            none, words use SigLIP 2 and DINOv2, and clicks and examples DINOv2, each loaded when
            first needed.
        bank: a `PrototypeBank`, or the path of one. One made from masks finds its own classes.
        edges: make masks follow the photograph's edges, as `upsample_labels` does. By default this
            is on with SigLIP, with DINO's features, and with a bank made from masks.
        background: add a class for all that no word names. By default this is on for SigLIP.
        **options: `refine`'s options, and the model's (docs/reference/models.md).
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
        self._capturers: dict[bool, Capturer] = {}  # by whether they need read no text
        if model is not None:
            self._capturers[True] = self._capturer
            self._options = {}
            self.edges = follows_edges(edges, self.source, self.bank)

    @classmethod
    def from_pretrained(cls, model: Any = None, **options: Any) -> "Segmenter":
        return cls(model, **options)

    def _capturer_for(self, textless: bool) -> Capturer:
        if textless not in self._capturers:
            # These options reach DINO only when it is loaded by itself.
            own = any(self._options.get(name) for name in ("dtype", "revision"))
            if (for_words := self._capturers.get(False)) and not own:
                capturer = for_words.for_features
            else:
                options = with_default_model(self._options, not textless, self.bank)
                capturer = make_capturer(**options)
            if self.bank is not None:
                capturer.require_bank(self.bank)
            self._capturers[textless] = capturer
        return self._capturers[textless]

    @property
    def _capturer(self) -> Capturer:
        return self._capturer_for(textless=False)

    @property
    def source(self) -> Mapping[str, Any]:
        """The model and settings that captures come from; with no model named, those of words."""
        return self._capturer.source

    def _capturer_of(self, query: Query) -> Capturer:
        if False not in self._capturers and query.concepts is not None:
            Vocabulary.of(query.concepts)  # a mistake is refused before any download
        return self._capturer_for(textless=not needs_text(query.by_default(self._background)))

    def _view(self, picture: Image.Image, query: Query) -> View:
        return self._capturer_of(query).view(picture, self._background)

    def capture(
        self,
        image: images.ImageLike,
        concepts: Concepts | None = None,
        *,
        clicks: Clicks | None = None,
        background: bool | None = None,
    ) -> Capture:
        """The unrefined scores and features. The arguments are those of a call."""
        query, picture = Query(concepts, clicks, background, self.bank), images.read_image(image)
        view = self._view(picture, query)
        return capture_from(view, view.score(query), self.bank)

    def prepare(self, image: images.ImageLike) -> PreparedImage:
        """Does all that depends only on the photograph. The result takes the rest of a call."""
        picture, rgba = images.read_photograph(image)
        views: dict[Capturer, View] = {}

        def view_for(query: Query | None) -> View:
            # Both default models have the same features, so SigLIP can wait until there are words.
            by_words = self.bank is not None and needs_text(Query(bank=self.bank))
            for_words = False in self._capturers or by_words
            capturer = self._capturer_of(query) if query else self._capturer_for(not for_words)
            if capturer not in views:
                view = capturer.view(picture, self._background, reused=True)
                if first := next(iter(views.values()), None):  # its features serve for all
                    view = replace(
                        view, fixed_features=first.fixed_features, unit_tokens=first.unit_tokens
                    )
                views[capturer] = view
            return views[capturer]

        return PreparedImage(picture, view_for, self.bank, self.edges, self._refine_options, rgba)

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
                anchors or a bank, it defaults to all of theirs.
            clicks: {"dog": [(x, y), ...], ...} in the upright image's pixels. They find classes
                by themselves, or correct those of `concepts`. They need a DINO model's features.
            background, edges: for this call, in place of the segmenter's. The background is
                label 0. Its words are SigLIP's rivals, or for other models the paper's seven.
        """
        query = Query(concepts, clicks, background, self.bank)
        return self._segment(images.read_photograph(image), query, edges)

    def stream(
        self,
        photographs: Iterable[images.ImageLike],
        concepts: Concepts | None = None,
        *,
        clicks: Clicks | None = None,
        background: bool | None = None,
        edges: bool | None = None,
    ) -> Iterator[Segmentation]:
        """Segments each of many photographs or frames, in order, as its result is asked for.

        The other arguments are those of a call. The next file is decoded while the models run.
        """
        if isinstance(photographs, str | os.PathLike | Image.Image):
            raise ValueError("photographs must be several: for one, call the segmenter itself")
        query = Query(concepts, clicks, background, self.bank)
        return (self._segment(each, query, edges) for each in images.read_each(photographs))

    def _segment(
        self, photograph: images.Photograph, query: Query, edges: bool | None
    ) -> Segmentation:
        view, edges = self._view(photograph.image, query), self.edges if edges is None else edges
        return view.segment(query, photograph, edges, **self._refine_options)


def feature_view(segmenter: Segmenter, picture: Image.Image) -> View:
    """By the least of its models that gives the features."""
    return segmenter._capturer_for(textless=True).for_features.view(picture)
