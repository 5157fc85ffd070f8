"""What every kind of model declares and implements."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from PIL import Image
from torch import Tensor

from maviseg.backends.threads import within_quota
from maviseg.common.defaults import OWN_FEATURES, Defaults
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.vocabulary import BACKGROUND_WORDS, Concepts, Vocabulary, group_background
from maviseg.models import hooks
from maviseg.models.framing import Framing
from maviseg.models.loading.loader import Loader
from maviseg.models.loading.placement import advice_on_memory, usual_float
from maviseg.models.phrases import warn_of_ignored_words

# Scores and features, under None for the capture's own layers and under each layer's number alone.
LayerOutputs = dict[int | None, tuple[Tensor, Tensor]]
_LARGEST_BATCH, _TOKENS_A_BATCH = 8, 8192


class Encoding(NamedTuple):
    """What a model has made of one photograph before it is given any words."""

    score: Callable[[Sequence[str]], LayerOutputs]
    features: Tensor | None = None  # unless words change them
    unit_tokens: Tensor | None = None  # if it can be clicked on


class Model:
    """One kind of frozen model. A new kind is a subclass, and a line in registry.py.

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
    has_tower: ClassVar[bool] = False  # it may be a `Tower`, and takes integers and batches

    source: dict[str, Any]
    framing: Framing  # of the tokens in a capture
    network: Any  # the torch module that is read
    precision = ""  # the name of its dtype
    precision_is_the_processors = False  # and not the user's choice, or this kind of model's
    _dino: Any = None  # the model that lends it its features

    @classmethod
    def options(cls) -> set[str]:
        parameters = inspect.signature(cls).parameters.values()
        return {*cls.loading_options, *(p.name for p in parameters if p.kind == p.KEYWORD_ONLY)}

    @staticmethod
    def usual_dtype(device: torch.device) -> torch.dtype:
        return usual_float(device)

    @classmethod
    def load_parts(cls, loader: Loader, options: dict[str, Any]) -> list[Any]:
        """Takes from `options` those that it uses up, and adds what loading has decided."""
        raise NotImplementedError

    @classmethod
    def parts_of(cls, model: Any, options: dict[str, Any]) -> list[Any]:
        """As `load_parts`, for a model that the user has loaded."""
        return [model]

    def encode_image(
        self, image: Image.Image, by_layer: bool = False, reused: bool = False
    ) -> Encoding:
        """One that is `reused` may spend time and memory to make later words cheap."""
        return self.encode_images([image], by_layer)[0]

    def encode_images(
        self, images: Sequence[Image.Image], by_layer: bool = False
    ) -> list[Encoding]:
        """A kind has either this, for up to `photographs_at_once`, or its own `encode_image`."""
        raise NotImplementedError

    @property
    def photographs_at_once(self) -> int:
        """A GPU spends most of one photograph's time waiting for its launches."""
        if not self.has_tower or self.device.type != "cuda" or self.framing.keep_aspect:
            return 1
        return min(max(_TOKENS_A_BATCH // self.framing.tokens, 1), _LARGEST_BATCH)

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
    def for_features(self) -> "Model":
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

    def with_background(self, asked: Vocabulary) -> Vocabulary:
        """With the words for it that suit this kind of model."""
        return asked.with_background(BACKGROUND_WORDS)

    def vocabulary(self, concepts: Concepts | None, background: bool | None) -> Vocabulary:
        """The classes that it scores for these words, or with none for its anchors."""
        if concepts is None:
            names = self.own_concepts()
            return (
                Vocabulary.of(group_background(names)) if background else Vocabulary.singly(names)
            )
        asked = Vocabulary.of(concepts)
        warn_of_ignored_words(asked.foreground_words if self.reads_text else ())
        if not (self.defaults.background if background is None else background):
            return asked
        with running():
            return self.with_background(asked)

    def columns(self, vocabulary: Vocabulary) -> tuple[str, ...]:
        """The words of its scores."""
        return vocabulary.words

    def grid(self, image: Image.Image) -> tuple[int, int]:
        return self.framing.grid(image)

    @property
    def at_a_glance(self) -> "Model":
        """A much quicker form, if it has one, whose scores are good only as means over masks."""
        return self

    def leans(self, words: Sequence[str]) -> Tensor | None:
        """How far each word leans from things towards scenery, if the model can tell."""
        return None

    def unit_tokens(self, encoding: Encoding) -> Tensor | None:
        """What clicks are fitted by."""
        return encoding.unit_tokens

    def head_starts(self, vocabulary: Vocabulary) -> Tensor | None:
        """What is added to each word's scores."""
        return None

    def separate_layers(self) -> list[int]:
        """The layers that `score` gives one by one."""
        return self.source["layers"]

    def check_concepts(self, concepts: Sequence[str]) -> None:
        """Raises, before any image is read, if these can't be scored."""

    def encode_words(self, concepts: Sequence[str]) -> None:
        """For a run over many images: checks all of its words, and may encode them at once."""
        self.check_concepts(concepts)

    def encode(self, image: Image.Image, by_layer: bool = False, reused: bool = False) -> Encoding:
        with running():
            return self._finite(self.encode_image(image, by_layer, reused))

    def encode_together(self, images: Sequence[Image.Image]) -> list[Encoding]:
        with running():
            return list(map(self._finite, self.encode_images(images)))

    def _finite(self, encoding: Encoding) -> Encoding:
        given = (each for each in (encoding.features, encoding.unit_tokens) if each is not None)
        require_finite_output("the model", self.network.dtype, *given)
        return encoding

    def score(self, encoding: Encoding, vocabulary: Vocabulary) -> LayerOutputs:
        with running():
            head_starts, outputs = self.head_starts(vocabulary), encoding.score(vocabulary.words)
        for layer, (scores, features) in outputs.items():
            unchecked = [scores] if features is encoding.features else [scores, features]
            require_finite_output("the model", self.network.dtype, *unchecked)
            if head_starts is not None:
                outputs[layer] = scores + head_starts.to(scores), features
        return outputs


@contextlib.contextmanager
def running() -> Iterator[None]:
    with advice_on_memory(), torch.no_grad(), within_quota():
        yield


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
