"""From a photograph and words to a mask."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from PIL import Image

from maviseg.capture.capture import Capture, capture_of
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.staged import REFINE_DEFAULTS
from maviseg.core.vocabulary import Concepts, Vocabulary
from maviseg.io import images
from maviseg.io.files import PathLike
from maviseg.models.model import Model
from maviseg.models.registry import load_model
from maviseg.objects.models import ObjectModels
from maviseg.pipeline import defaults
from maviseg.pipeline.boxes import Boxes
from maviseg.pipeline.clicks import Clicks
from maviseg.pipeline.prepared import PreparedImage
from maviseg.pipeline.query import Query
from maviseg.pipeline.segmentation import Segmentation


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
        objects: give each object apart, with SAM's outline (docs/guides/objects.md).
        min_score: leave out objects that score less. 0 keeps every candidate.
        sam, sam_resolution: another SAM 2.1, and the side at which it sees the photograph.
        **options: `refine`'s options, and the model's (docs/reference/models.md).
    """

    def __init__(
        self,
        model: Any = None,
        *,
        bank: PrototypeBank | PathLike | None = None,
        edges: bool | None = None,
        background: bool | None = None,
        objects: bool = False,
        min_score: float | None = None,
        sam: PathLike | None = None,
        sam_resolution: int | None = None,
        **options: Any,
    ) -> None:
        self.edges = edges
        self._usual = Query(background=background, objects=objects, min_score=min_score)
        place = options.get("device"), options.get("dtype"), bool(options.get("allow_pickle"))
        self.object_models = ObjectModels(sam, sam_resolution, *place)
        self._refine_options = {
            name: options.pop(name) for name in REFINE_DEFAULTS.keys() & options.keys()
        }
        self.bank = (
            bank if bank is None or isinstance(bank, PrototypeBank) else PrototypeBank.load(bank)
        )
        self._options = {"model": model, **options}
        self._models: dict[bool, Model] = {}  # by whether they must read text
        if model is not None:
            self._models[False] = self.model
            self._options = {}
            self.edges = defaults.follows_edges(defaults.source_with(self.bank, self.source), edges)

    @classmethod
    def from_pretrained(cls, model: Any = None, **options: Any) -> "Segmenter":
        return cls(model, **options)

    @classmethod
    def for_query(cls, query: Query, **options: Any) -> "Segmenter":
        """With the one model that this query needs, loaded."""
        model = defaults.with_default_model(options, query.needs_text, query.bank)
        return cls(bank=query.bank, **model)

    def _model(self, text: bool) -> Model:
        if text not in self._models:
            # These options reach DINO only when it is loaded by itself.
            own = any(self._options.get(name) for name in ("dtype", "revision"))
            if True in self._models and not own:
                model = self._models[True].for_features
            else:
                model = load_model(**defaults.with_default_model(self._options, text, self.bank))
            if self.bank is not None:
                model.require_bank(self.bank)
            self._models[text] = model
        return self._models[text]

    @property
    def model(self) -> Model:
        """The one that was named, or else the one for words."""
        return self._model(text=True)

    @property
    def source(self) -> Mapping[str, Any]:
        """The model and settings that captures come from; with no model named, those of words."""
        return self.model.source

    def model_for(self, query: Query | None) -> Model:
        """Loads it if need be. With no query yet, SigLIP can wait until there are words."""
        if query is None:
            by_words = self.bank is not None and Query(bank=self.bank).needs_text
            return self._model(True in self._models or by_words)
        if True not in self._models and query.concepts is not None:
            Vocabulary.of(query.concepts)  # a mistake is refused before any download
        return self._model(query.needs_text)

    def open(
        self, photograph: images.Photograph, reused: bool = False, by_layer: bool = False
    ) -> PreparedImage:
        """Every call and command goes this way."""
        settings = replace(self._usual, bank=self.bank), self.edges, self._refine_options
        how = reused, by_layer, self.object_models
        return PreparedImage(photograph, self.model_for, *settings, *how)

    def capture(
        self,
        image: images.ImageLike,
        concepts: Concepts | None = None,
        *,
        clicks: Clicks | None = None,
        background: bool | None = None,
    ) -> Capture:
        """The unrefined scores and features. The arguments are those of a call."""
        query = Query(concepts, clicks, background, self.bank)
        return capture_of(self.open(images.read_photograph(image)), query)

    def prepare(self, image: images.ImageLike) -> PreparedImage:
        """Does all that depends only on the photograph. The result takes the rest of a call."""
        return self.open(images.read_photograph(image), reused=True)

    def __call__(
        self,
        image: images.ImageLike,
        concepts: Concepts | None = None,
        *,
        clicks: Clicks | None = None,
        background: bool | None = None,
        edges: bool | None = None,
        boxes: Boxes | None = None,
        objects: bool | None = None,
        min_score: float | None = None,
    ) -> Segmentation:
        """Segment a path, a PIL image or an uint8 array or tensor.

        Args:
            concepts: ["dog|puppy", "sofa"] or {"dog": ["dog", "puppy"], "sofa": "sofa"}. With
                anchors or a bank, it defaults to all of theirs.
            clicks: {"dog": [(x, y), ...], ...} in the upright image's pixels. They find classes
                by themselves, or correct those of `concepts`. They need a DINO model's features.
            background, edges: for this call, in place of the segmenter's. The background is
                label 0. Its words are SigLIP's rivals, or for other models the paper's seven.
            boxes: {"dog": [(left, top, right, bottom), ...], ...}. Each gives just its object.
            objects, min_score: for this call, in place of the segmenter's.
        """
        query = Query(concepts, clicks, background, self.bank, boxes, objects, min_score)
        return self.open(images.read_photograph(image)).segment(query, edges)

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

        The other arguments are those of a call.
        """
        if isinstance(photographs, str | os.PathLike | Image.Image):
            raise ValueError("photographs must be several: for one, call the segmenter itself")
        query = Query(concepts, clicks, background, self.bank)
        return (self.open(images.read_photograph(p)).segment(query, edges) for p in photographs)
