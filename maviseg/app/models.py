"""What the command was started with, and what its models can do."""

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import maviseg
from maviseg.common.sources import feature_space
from maviseg.io import images
from maviseg.objects.models import ObjectModels
from maviseg.review.search import Search

AnySearch = TypeVar("AnySearch", bound=Search)


@dataclass(frozen=True)
class Setup:
    photograph: Path | None  # the one that a new tab shows, unless there is a folder
    model: maviseg.Segmenter | Path | None  # or the path of that photograph's stored capture
    flags: Sequence[str] = ()  # that choose this model on the command line
    successor: "Future[Setup] | None" = None  # takes over once its models have loaded
    objects: bool = False
    remark: str | None = None  # on what could not be loaded
    search: Search = field(default_factory=Search)  # that a new tab starts with

    def latest(self) -> "Setup":
        coming = self.successor
        return coming.result() if coming and coming.done() and not coming.exception() else self

    @property
    def loaded(self) -> bool:
        return isinstance(self.model, maviseg.Segmenter)

    @property
    def waiting(self) -> bool:
        return self.successor is not None and not (
            self.successor.done() and self.successor.exception()
        )

    @property
    def limitation(self) -> str | None:
        if self.loaded:
            return self.remark
        needy = "Words and your own photographs" if self.model else "Clicks, boxes and new masks"
        if self.successor and not self.waiting:
            return (
                f"{needy} need the models, which could not be loaded: {self.successor.exception()}."
            )
        return (
            f"{needy} need the models, which are loading. The first time they are a download of up "
            "to 2.4 GB, which the terminal shows."
        )

    @property
    def _segmenter(self) -> maviseg.Segmenter:
        if not isinstance(self.model, maviseg.Segmenter):
            raise ValueError(self.limitation)
        return self.model

    @property
    def object_models(self) -> ObjectModels:
        if self.loaded and not self.objects:
            raise ValueError(self.remark or "Objects are switched off.")
        return self._segmenter.object_models

    @property
    def examples(self) -> maviseg.PrototypeBank | None:
        """The bank that it was given, if that was made from masks."""
        bank = self._segmenter.bank if self.loaded else None
        return bank if bank and bank.examples else None

    @property
    def _source(self) -> Any:
        return self._segmenter.source if self.loaded else {"kind": "dino"}

    @property
    def takes_clicks(self) -> bool:
        """On classes. Those on objects need only SAM."""
        return feature_space(self._source)["kind"] == "dino"

    @property
    def takes_words(self) -> bool:
        return self._source["kind"] != "dino" or "anchors" in self._source

    @property
    def denoises(self) -> bool:
        """A diffusion model's prepared photograph may take gigabytes."""
        return "sigmas" in self._source

    def settled(self, search: AnySearch) -> AnySearch:
        """By name only if these models can, and always if they can do nothing else."""
        wanted = search.by_name or not (self.takes_clicks or self.objects)
        by_name = self.takes_words and search.has_names and wanted
        return search.model_copy(update={"by_name": by_name})

    def open(self, photograph: images.Photograph, reused: bool) -> maviseg.PreparedImage:
        bundled = self.model if isinstance(self.model, Path) else None
        if bundled and self.photograph and photograph.image == images.read_image(self.photograph):
            ready = maviseg.Capture.load(bundled).prepare(photograph.image)
            del ready.seconds["prepare"]  # no model ran
            return ready
        return self._segmenter.open(photograph, reused)
