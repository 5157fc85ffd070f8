"""What to look for in a photograph, and the capture that answers it."""

import functools
from dataclasses import dataclass, replace

from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.capture.capture import Capture
from maviseg.capture.capturer import Capturer, View, require_finite_output
from maviseg.capture.defaults import switched_on
from maviseg.capture.loading.placement import advice_on_memory
from maviseg.common.sources import is_siglip
from maviseg.core.vocabulary import Concepts, Vocabulary, background_class, group_background
from maviseg.pipeline.clicks import Clicks, PlacedClicks


@dataclass(frozen=True)
class Query:
    """Words, clicks, or with neither all of a model's anchors."""

    concepts: Concepts | None = None
    clicks: Clicks | None = None
    background: bool | None = None  # None leaves it to the kind of model

    def __post_init__(self) -> None:
        if self.clicks is not None and (self.concepts is not None or self.background):
            raise ValueError("clicks name the classes themselves: drop concepts and background")

    def vocabulary(self, capturer: Capturer) -> Vocabulary:
        if self.concepts is not None:
            return capturer.vocabulary(self.concepts, switched_on(self.background, capturer.source))
        names = capturer.own_concepts() if self.clicks is None else tuple(self.clicks)
        return Vocabulary.of(group_background(names) if self.background else {n: n for n in names})


class ModelAnswers:
    """A model's captures of one photograph. The last one of words is remembered."""

    def __init__(self, capturer: Capturer, image: Image.Image, view: View | None = None) -> None:
        self._capturer, self._image, self.view = capturer, image, view
        self._last: tuple[object, Capture] | None = None

    def _from_words(self, vocabulary: Vocabulary) -> Capture:
        scored = vocabulary.words, vocabulary.rivals
        if self._last is None or self._last[0] != scored:
            captures = self._capturer.read(self._image, vocabulary, False, self.view)
            self._last = scored, captures[None]
        return replace(self._last[1], classes=vocabulary.classes)

    def _from_clicks(self, clicks: Clicks) -> Capture:
        capturer, image = self._capturer, self._image
        if (kind := capturer.source["kind"]) != "dino":
            raise ValueError(f"clicks need a DINO model, but this is {kind}")
        placed = PlacedClicks(clicks, image.size, grid := capturer.framing.grid(image))
        view = self.view or capturer.view(image)
        assert view.unit_tokens is not None and view.features is not None
        scores = placed.scores(view.unit_tokens)
        require_finite_output("the model", capturer.network.dtype, scores)
        return Capture(scores, view.features, grid, placed.names, capturer.source, image.size)

    def __call__(self, query: Query) -> Capture:
        with advice_on_memory():
            if query.clicks is not None:
                return self._from_clicks(query.clicks)
            return self._from_words(query.vocabulary(self._capturer))


def _require_same_shape(size: tuple[int, int], captured: tuple[int, int]) -> None:
    """A copy at another size is welcome, to within the rounding of its sides."""
    if abs(size[0] * captured[1] - size[1] * captured[0]) > max(*size, *captured):
        raise ValueError(
            "the image is {}×{}, which is not the shape of the captured photograph, {}×{}".format(
                *size, *captured
            )
        )


class StoredAnswers:
    """A stored capture's own scores, or clicks on its features, in a photograph of this size."""

    def __init__(self, capture: Capture, size: tuple[int, int] | None) -> None:
        if size and capture.size:
            _require_same_shape(size, capture.size)
        self._capture = replace(capture, size=size or capture.size or capture.grid[::-1])

    @functools.cached_property
    def _unit_tokens(self) -> Tensor:
        return functional.normalize(self._capture.stacks()[1].float().mean(0), dim=1)

    def _with_own_scores(self, background: bool | None) -> Capture:
        capture = self._capture
        if not is_siglip(capture.source):
            classes = group_background(capture.concepts) if background else capture.classes
            return replace(capture, classes=classes)
        if background not in (None, bool(background_class(capture.classes or ()))):
            raise ValueError(
                "a SigLIP capture keeps the background that it was made with, since that changes "
                f"its scores; capture the photograph again with{'out' * (not background)} one"
            )
        return capture

    def __call__(self, query: Query) -> Capture:
        capture = self._capture
        if query.concepts is not None:
            raise ValueError("a stored capture has no model to score other concepts with")
        if query.clicks is None:
            return self._with_own_scores(query.background)
        assert capture.size is not None
        placed = PlacedClicks(query.clicks, capture.size, capture.grid)
        scores = placed.scores(self._unit_tokens).expand(*capture.features.shape[:-1], -1)
        return replace(capture, scores=scores, concepts=placed.names, classes=None)
