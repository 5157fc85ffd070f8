"""Captures that wait on disk between a folder's harvest and its masks."""

from dataclasses import replace
from pathlib import Path

import torch

from maviseg.capture.capture import Capture
from maviseg.runs import jobs


class KeptCaptures:
    """They are also all the progress that such a run has."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.resumed = folder.is_dir()

    def _path(self, key: str) -> Path:
        return self._folder / f"{key:0>32}.safetensors"

    def recall(self, key: str, device: torch.device) -> Capture | None:
        try:
            kept = Capture.load(self._path(key))
        except (OSError, ValueError):
            return None  # the model can make it again
        return replace(kept, scores=kept.scores.to(device), features=kept.features.to(device))

    def keep(self, key: str, capture: Capture) -> None:
        capture.save(self._path(key))

    def remove(self) -> None:
        jobs.remove_progress(self._folder)
