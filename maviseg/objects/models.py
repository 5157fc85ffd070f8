"""The detector and SAM, each loaded when first needed, and what they have seen of a photograph."""

import functools
import os
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from maviseg.common import extras
from maviseg.common.checks import require_integer
from maviseg.common.defaults import DETECTOR_MODEL, SAM_MODEL, SAM_RESOLUTION
from maviseg.io.files import PathLike
from maviseg.models.loading import hub
from maviseg.models.loading.errors import ModelError
from maviseg.models.loading.loader import Loader
from maviseg.models.loading.placement import choose_placement, name_of
from maviseg.models.loading.quiet import quiet_loading
from maviseg.models.model import Model, running
from maviseg.objects.detector import Detections, Detector
from maviseg.objects.sam import STRIDE, Embedding, Outlines, Sam

Prompt = tuple[tuple[float, float, int], ...]  # each point's x and y as shares, and what it says

_SIDES = 256, 512, 768, 1024
_LOGITS_KEPT = 2**24  # of outlines, for later calls on the same photograph


class ObjectModels:
    def __init__(
        self,
        sam: PathLike | None = None,
        side: int | None = None,
        device: Any = None,
        dtype: Any = None,
        allow_pickle: bool = False,
        detector: PathLike = DETECTOR_MODEL,
    ) -> None:
        """They follow the main model's `dtype` only to float32 or integers, which suit any CPU."""
        self.side = SAM_RESOLUTION if side is None else require_integer("sam_resolution", side, 1)
        if self.side not in _SIDES:
            raise ValueError(f"sam_resolution must be one of {_SIDES}, not {side}")
        self._sam_name, self._device, self._allow_pickle = sam or SAM_MODEL, device, allow_pickle
        self._detector_name = detector
        self._dtype = dtype if name_of(dtype) in ("float32", "int16", "int8") else None

    def _load(self, name: PathLike, kinds: Sequence[str], make: Any) -> Any:
        extras.require("capture", "transformers")
        import transformers

        folder = Path(name).expanduser()
        repository = hub.open_repository(
            os.fspath(folder if folder.exists() else name), ["config.json"]
        )
        if (kind := repository.read_json("config.json").get("model_type")) not in kinds:
            raise ModelError(f"{name} is of the kind {kind}, where {kinds[0]} is needed")
        place = choose_placement(self._device, self._dtype, False, Model.usual_dtype)
        with running(), quiet_loading(repository.name, transformers):
            return make(Loader(repository, place, self._allow_pickle))

    @functools.cached_property
    def sam(self) -> Sam:
        make = functools.partial(Sam, side=self.side)
        return self._load(self._sam_name, ("sam2", "sam2_video"), make)

    @functools.cached_property
    def detector(self) -> Detector:
        return self._load(self._detector_name, ("owlvit",), Detector)

    def describe(self, by_words: bool) -> dict[str, Any]:
        """All of theirs that a result depends on. It loads those that will run."""
        detector = {"detector": self.detector.weights} if by_words else {}
        return {"sam": self.sam.weights, "resolution": self.side, **detector}


class Sight:
    """Each encoder runs once on the photograph, and the outlines of recent prompts are kept."""

    def __init__(self, models: ObjectModels, image: Image.Image) -> None:
        self.models, self.image, self.side = models, image, models.side // STRIDE
        self._embedding: Embedding | None = None
        self.kept: dict[Hashable, tuple[Tensor, ...]] = {}

    def embed(self) -> Embedding:
        if self._embedding is None:
            with running():
                self._embedding = self.models.sam.embed(self.image)
        return self._embedding

    @functools.cached_property
    def detections(self) -> Detections:
        with running():
            return self.models.detector.look(self.image)

    def outline(self, prompts: Sequence[Prompt], before: Tensor | None = None) -> Outlines:
        """The prompts have equally many points. `before` are logits for each to start from."""
        if before is not None:
            return self._decoded(prompts, before)
        if len(self.kept) * 4 * self.side**2 > _LOGITS_KEPT:
            self.kept.clear()
        if new := [each for each in dict.fromkeys(prompts) if each not in self.kept]:
            self.kept |= zip(new, zip(*self._decoded(new, None), strict=True), strict=True)
        return Outlines(*map(torch.stack, zip(*(self.kept[each] for each in prompts), strict=True)))

    def _decoded(self, prompts: Sequence[Prompt], before: Tensor | None) -> Outlines:
        points, embedding = torch.tensor(prompts, dtype=torch.float32), self.embed()
        with running():
            return self.models.sam.outline(
                embedding, points[..., :2], points[..., 2].long(), before
            )
