"""What the captures share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from maviseg.capture.capture import Capture
from maviseg.capture.framing import Framing
from maviseg.core.vocabulary import Concepts, Vocabulary

# Scores and features, under None for the capture's own layers and under each layer's number alone.
Readings = dict[int | None, tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class View:
    """What a model has made of one photograph before it is given any words."""

    score: Callable[[Sequence[str]], Readings]
    features: Tensor | None = None  # unless words change them
    unit_tokens: Tensor | None = None  # if it can be clicked on


class Capturer(ABC):
    source: dict[str, Any]
    framing: Framing  # of the tokens in a capture
    network: Any  # the model that is read
    precision = ""  # the name of its dtype

    @abstractmethod
    def view(self, image: Image.Image, by_layer: bool = False, reused: bool = False) -> View:
        """One that is `reused` may spend time and memory to make later words cheap."""

    def own_concepts(self) -> tuple[str, ...]:
        raise ValueError("concepts is missing: give the words to look for")

    def vocabulary(self, concepts: Concepts, background: bool) -> Vocabulary:
        """With a `background`, that class has the words that suit this kind of model."""
        return Vocabulary.of(concepts, background)

    def head_starts(self, vocabulary: Vocabulary) -> Tensor | None:
        """What is added to each word's scores."""
        return None

    def separate_layers(self) -> list[int]:
        """The layers that `read` gives one by one."""
        return self.source["layers"]

    def check_concepts(self, concepts: Sequence[str]) -> None:  # noqa: B027 (most take any words)
        """Raises, before any image is read, if these can't be scored."""

    def prepare(self, concepts: Sequence[str]) -> None:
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
        view: View | None = None,
    ) -> dict[int | None, Capture]:
        """The capture under None and, with `by_layer`, each layer's alone from the same passes."""
        self.check_concepts(words := vocabulary.words)
        captures, head_starts, grid = {}, self.head_starts(vocabulary), self.framing.grid(image)
        for layer, (scores, features) in (view or self.view(image, by_layer)).score(words).items():
            require_finite_output("the model", self.network.dtype, scores, features)
            if head_starts is not None:
                scores = scores + head_starts.to(scores)
            source = self.source if layer is None else self.source | {"layers": [layer]}
            captures[layer] = Capture(
                scores, features, grid, words, source, image.size, vocabulary.classes
            )
        return captures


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


def require_choice(name: str, value: str, choices: Iterable[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def require_finite_output(what: str, dtype: torch.dtype, *outputs: Tensor) -> None:
    if not all(each.isfinite().all() for each in outputs):
        cause = (
            "it overflowed float16. Run it in float32 or bfloat16 (--dtype)"
            if dtype == torch.float16
            else "its weights may be damaged"
        )
        raise ValueError(f"{what} gave NaN or infinity: {cause}")


def pixel_tensor(image: Image.Image) -> Tensor:
    """1×3×H×W in [0, 1]."""
    return torch.from_numpy(np.array(image)).permute(2, 0, 1)[None].float() / 255


def normalised_pixels(
    image: Image.Image, size: tuple[int, int], statistics: Mapping[str, Sequence[float]]
) -> Tensor:
    """A vision transformer's input: a bicubic stretch, less the mean and over the deviation."""
    mean, std = (
        torch.tensor(statistics[key])[:, None, None] for key in ("image_mean", "image_std")
    )
    return (pixel_tensor(image.resize(size, Image.Resampling.BICUBIC)) - mean) / std


def resample(tokens: Tensor, grid: tuple[int, int], target: tuple[int, int]) -> Tensor:
    """N×c values on one grid, bilinearly on another."""
    if grid == target:
        return tokens
    planes = tokens.T.unflatten(1, grid)[None]
    return functional.interpolate(planes, target, mode="bilinear")[0].flatten(1).T
