"""What every kind of model declares and implements."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from PIL import Image
from torch import Tensor

from maviseg.backends.threads import within_quota
from maviseg.capture import hooks
from maviseg.capture.capture import Capture
from maviseg.capture.default_models import OWN_FEATURES
from maviseg.capture.framing import Framing
from maviseg.capture.loading.loader import Loader
from maviseg.capture.loading.placement import advice_on_memory, default_cpu_dtype
from maviseg.capture.phrases import warn_of_ignored_words
from maviseg.common.sources import Defaults
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.vocabulary import Concepts, Vocabulary, group_background
from maviseg.pipeline.query import Query
from maviseg.pipeline.view import View

# Scores and features, under None for the capture's own layers and under each layer's number alone.
LayerOutputs = dict[int | None, tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class Encoding:
    """What a model has made of one photograph before it is given any words."""

    score: Callable[[Sequence[str]], LayerOutputs]
    features: Tensor | None = None  # unless words change them
    unit_tokens: Tensor | None = None  # if it can be clicked on


class Capturer(ABC):
    """Reads one kind of model. A new kind is a subclass, and a line in registry.py.

    Its constructor takes the model's parts by position, and the user's options by keyword.
    """

    kind: ClassVar[str]  # its name in a source
    title: ClassVar[str]  # its name in messages
    recognises: ClassVar[str]  # a pattern for a pipeline's class, or a model's `model_type`
    refuses: ClassVar[Mapping[str, str]] = {}  # relatives that it can't read, and what to say
    loading_options: ClassVar[tuple[str, ...]] = ()  # those that aren't the constructor's
    defaults: ClassVar[Defaults] = Defaults()
    usual_features: ClassVar[str] = OWN_FEATURES  # its `features_model`, if the user names none
    reads_text: ClassVar[bool] = True
    takes_float8: ClassVar[bool] = False
    is_fused: ClassVar[bool] = False  # if we load it, it gets loading/fusing.py's layers

    source: dict[str, Any]
    framing: Framing  # of the tokens in a capture
    network: Any  # the model that is read
    precision = ""  # the name of its dtype
    precision_is_the_processors = False  # and not the user's choice, or this kind of model's
    _dino: Any = None  # the capturer that lends it its features

    @classmethod
    def options(cls) -> set[str]:
        parameters = inspect.signature(cls).parameters.values()
        return {*cls.loading_options, *(p.name for p in parameters if p.kind == p.KEYWORD_ONLY)}

    @staticmethod
    def usual_dtype(device: torch.device) -> torch.dtype:
        return default_cpu_dtype() if device.type == "cpu" else torch.float32

    @classmethod
    @abstractmethod
    def load_parts(cls, loader: Loader, options: dict[str, Any]) -> list[Any]:
        """Takes from `options` those that it uses up, and adds what loading has decided."""

    @classmethod
    def parts_of(cls, model: Any, options: dict[str, Any]) -> list[Any]:
        """As `load_parts`, for a model that the user has loaded."""
        return [model]

    @abstractmethod
    def encode_image(
        self, image: Image.Image, by_layer: bool = False, reused: bool = False
    ) -> Encoding:
        """One that is `reused` may spend time and memory to make later words cheap."""

    @property
    def job_precision(self) -> str:
        """What stored work is known by. Begun by default on one processor, it goes on with any."""
        return "float32" if self.precision_is_the_processors else self.precision

    @property
    def device(self) -> torch.device:
        """Where its captures lie."""
        return hooks.execution_device(self.for_features.network)

    @property
    def has_own_scores(self) -> bool:
        return self.reads_text or "anchors" in self.source

    @property
    def for_features(self) -> "Capturer":
        return self._dino or self

    @property
    def takes_clicks(self) -> bool:
        """Their reach is set for the likeness of DINO's tokens."""
        return self.for_features.kind == "dino"

    def require_clicks(self) -> None:
        if not self.takes_clicks:
            remedy = ". Give it one as its features_model (--features-model)"
            raise ValueError(
                f"clicks need a DINO model, but this is {self.kind}"
                + remedy * ("features_model" in self.loading_options)
            )

    def require_bank(self, bank: PrototypeBank) -> None:
        if bank.examples and "anchors" in self.source:
            raise ValueError("a bank made from masks takes the place of anchors: drop one of them")
        bank.require_source(self.for_features.source if bank.examples else self.source)

    def own_concepts(self) -> tuple[str, ...]:
        raise ValueError("concepts is missing: give the words to look for")

    def vocabulary(self, concepts: Concepts, background: bool) -> Vocabulary:
        """With a `background`, that class has the words that suit this kind of model."""
        return Vocabulary.of(concepts, background)

    def vocabulary_of(self, query: Query) -> Vocabulary:
        if query.concepts is not None:
            background = self.defaults.background if query.background is None else query.background
            vocabulary = self.vocabulary(query.concepts, background)
            warn_of_ignored_words(vocabulary.foreground_words if self.reads_text else ())
            return vocabulary
        names = self.own_concepts()
        if query.background:
            return Vocabulary.of(group_background(names))
        return Vocabulary.singly(names)

    def head_starts(self, vocabulary: Vocabulary) -> Tensor | None:
        """What is added to each word's scores."""
        return None

    def separate_layers(self) -> list[int]:
        """The layers that `read` gives one by one."""
        return self.source["layers"]

    def check_concepts(self, concepts: Sequence[str]) -> None:  # noqa: B027 (most take any words)
        """Raises, before any image is read, if these can't be scored."""

    def encode_words(self, concepts: Sequence[str]) -> None:
        """For a run over many images: checks all of its words, and may encode them at once."""
        self.check_concepts(concepts)

    def __call__(self, image: Image.Image, vocabulary: Vocabulary) -> Capture:
        return self.read(image, vocabulary)[None]

    @torch.no_grad()
    def read(
        self,
        image: Image.Image,
        vocabulary: Vocabulary,
        by_layer: bool = False,
        encode: Callable[[], Encoding] | None = None,
    ) -> dict[int | None, Capture]:
        """The capture under None and, with `by_layer`, each layer's alone from the same passes."""
        self.check_concepts(words := vocabulary.words)
        captures, head_starts, grid = {}, self.head_starts(vocabulary), self.framing.grid(image)
        with within_quota():
            encoding = encode() if encode else self.encode_image(image, by_layer)
            outputs = encoding.score(words)
        for layer, (scores, features) in outputs.items():
            require_finite_output("the model", self.network.dtype, scores, features)
            if head_starts is not None:
                scores = scores + head_starts.to(scores)
            source = self.source if layer is None else self.source | {"layers": [layer]}
            captures[layer] = Capture(
                scores, features, grid, words, source, image.size, vocabulary.classes
            )
        return captures

    def view(
        self, image: Image.Image, background: bool | None = None, reused: bool = False
    ) -> View:
        """`background` is for the queries that don't say."""

        @functools.cache
        def encoding() -> Encoding:
            with advice_on_memory(), torch.no_grad(), within_quota():
                return self.encode_image(image, reused=reused)

        def vocabulary_of(query: Query) -> Vocabulary:
            with advice_on_memory():
                return self.vocabulary_of(query)

        def score_words(vocabulary: Vocabulary) -> tuple[Tensor, Tensor, tuple[str, ...]]:
            with advice_on_memory():
                capture = self.read(image, vocabulary, False, encoding)[None]
            return capture.scores, capture.features, capture.concepts

        def checked(output: Any) -> Any:
            if output is not None:
                require_finite_output("the model", self.network.dtype, output)
            return output

        def unit_tokens() -> Tensor:
            self.require_clicks()
            return checked(encoding().unit_tokens)

        return View(
            self.source,
            image.size,
            self.framing.grid(image),
            vocabulary_of,
            score_words,
            functools.cache(lambda: checked(encoding().features)),
            functools.cache(unit_tokens),
            self.for_features.source,
            self.reads_text,
            self.has_own_scores,
            background,
        )


def require_layers(layers: Iterable[int], blocks: int) -> list[int]:
    chosen = sorted({int(layer) for layer in layers})
    if not chosen or chosen[0] < 0 or chosen[-1] >= blocks:
        raise ValueError(
            f"layers must be among this model's blocks, 0 to {blocks - 1}, not {chosen}"
        )
    return chosen


def require_templates(templates: Sequence[str]) -> None:
    if not templates or not all("{}" in template for template in templates):
        raise ValueError("templates must be a list of sentences that each hold {}")


def require_finite_output(what: str, dtype: torch.dtype, *outputs: Tensor) -> None:
    if not all(each.isfinite().all() for each in outputs):
        cause = (
            "it overflowed float16. Run it in float32 or bfloat16 (--dtype)"
            if dtype == torch.float16
            else "its weights may be damaged"
        )
        raise ValueError(f"{what} gave NaN or infinity: {cause}")
