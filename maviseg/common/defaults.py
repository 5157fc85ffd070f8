"""What is used where the user says nothing. It imports no torch, since --help shows some of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

WORDS_MODEL = "google/siglip2-base-patch16-224"
FEATURES_MODEL = "facebook/dinov2-small"
DETECTOR_MODEL = "google/owlvit-base-patch32"
SAM_MODEL, SAM_RESOLUTION = "facebook/sam2.1-hiera-tiny", 512
MIN_SCORE = 0.3  # of an object
OWN_FEATURES = "own"  # as a `features_model`: the tokens of the model that gives the scores
FRACTION, TEMPERATURE, POOL_SIZE = 0.02, 0.3, 300  # the paper's harvest
MIN_AREA = 0.0002  # of a speck, as a share of the picture
VAL_SHARE = 0.2  # of the photographs in a YOLO export
_GENTLE_BLEND = 0.7  # with more, the large classes swallow pedestrians and poles


class Defaults(NamedTuple):
    """What suits a kind of model, where that isn't the paper's way.

    A source lists those that are on, so that a stored capture is treated as its model's are.
    """

    edges: bool = False
    background: bool = False
    rivals: bool = False  # the background is the model's own words, and changes every score
    cautious_harvest: bool = False  # a concept takes fewer tokens where it is doubtful
    spaced_names: bool = False  # an evaluation asks for "dining table", not "diningtable"
    gentle: bool = False  # the scores are from examples, and need less smoothing

    @classmethod
    def of(cls, source: Mapping[str, Any]) -> "Defaults":
        listed = source.get("defaults")
        return cls(*(isinstance(listed, list) and name in listed for name in cls._fields))

    @property
    def refine_options(self) -> dict[str, Any]:
        return {"blend": _GENTLE_BLEND} if self.gentle else {}

    def describe(self) -> dict[str, list[str]]:
        """For a source."""
        return {"defaults": [n for n in self._fields if getattr(self, n)]} if any(self) else {}
