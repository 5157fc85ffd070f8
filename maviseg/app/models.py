"""What the command was started with, and what its models can do."""

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import maviseg
from maviseg.common.sources import feature_space

_NEEDS_A_MODEL = "Words and your own photographs need the models"


@dataclass(frozen=True)
class Setup:
    photograph: Path  # the one that a new tab shows
    model: maviseg.Segmenter | Path  # or the path of that photograph's stored capture
    flags: Sequence[str] = ()  # that choose this model on the command line
    successor: "Future[Setup] | None" = None  # takes over once its models have loaded

    def latest(self) -> "Setup":
        coming = self.successor
        return coming.result() if coming and coming.done() and not coming.exception() else self

    @property
    def waiting(self) -> bool:
        return self.successor is not None and not (
            self.successor.done() and self.successor.exception()
        )

    @property
    def limitation(self) -> str | None:
        """Why there is only the bundled photograph."""
        if not isinstance(self.model, Path):
            return None
        if self.successor and not self.waiting:
            return f"{_NEEDS_A_MODEL}, which could not be loaded: {self.successor.exception()}."
        return (
            f"{_NEEDS_A_MODEL}, which are loading. The first time they are a 1.6 GB download, "
            "which the terminal shows."
        )

    @property
    def examples(self) -> maviseg.PrototypeBank | None:
        """The bank that it was given, if that was made from masks."""
        bank = None if isinstance(self.model, Path) else self.model.bank
        return bank if bank and bank.examples else None

    @property
    def _source(self) -> Any:
        return {"kind": "dino"} if isinstance(self.model, Path) else self.model.source

    @property
    def takes_clicks(self) -> bool:
        return feature_space(self._source)["kind"] == "dino"

    @property
    def takes_words(self) -> bool:
        return self._source["kind"] != "dino" or "anchors" in self._source

    @property
    def denoises(self) -> bool:
        """A diffusion model's prepared photograph may take gigabytes."""
        return "sigmas" in self._source

    def prepare(self, source: Any, name: str) -> maviseg.PreparedImage:
        """From a path or an open file, which the user calls `name`."""
        if isinstance(self.model, Path):
            if source != self.photograph:
                raise ValueError(self.limitation)
            ready = maviseg.Capture.load(self.model).prepare(source)
            del ready.seconds["prepare"]  # no model ran
            return ready
        try:
            return self.model.prepare(source)
        except ValueError as error:
            raise ValueError(str(error).replace("read the image", f"read {name}")) from error
