"""What to look for in a photograph."""

from dataclasses import dataclass, replace

from PIL import Image

from maviseg.capture.capture import Capture
from maviseg.capture.capturer import Capturer
from maviseg.capture.dino import Clicks, DinoCapturer
from maviseg.capture.loading.placement import advice_on_memory
from maviseg.vocabulary import Concepts, Vocabulary, group_background


@dataclass(frozen=True)
class Query:
    """Words, clicks, or with neither all of a model's anchors."""

    concepts: Concepts | None = None
    clicks: Clicks | None = None
    background: bool = False

    def __post_init__(self) -> None:
        if self.clicks is not None and (self.concepts is not None or self.background):
            raise ValueError("clicks name the classes themselves: drop concepts and background")

    def vocabulary(self, capturer: Capturer) -> Vocabulary:
        if self.concepts is not None:
            return Vocabulary.of(self.concepts, self.background)
        names = capturer.own_concepts() if self.clicks is None else tuple(self.clicks)
        return Vocabulary.of(group_background(names) if self.background else {n: n for n in names})

    def capture(self, capturer: Capturer, image: Image.Image) -> Capture:
        with advice_on_memory():
            if self.clicks is None:
                vocabulary = self.vocabulary(capturer)
                return replace(capturer(image, vocabulary.words), classes=vocabulary.classes)
            if not isinstance(capturer, DinoCapturer):
                raise ValueError(f"clicks need a DINO model, but this is {capturer.source['kind']}")
            return capturer.from_clicks(image, self.clicks)
