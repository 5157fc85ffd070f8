"""Captures that wait on disk between a folder's harvest and its masks."""

import tempfile
from dataclasses import replace
from pathlib import Path

import torch

from maviseg.capture.capture import Capture
from maviseg.io.remote import Content
from maviseg.runs.progress import remove_progress


def capture_in(content: Content) -> Capture:
    if isinstance(content.data, str):
        raise OSError(f"cannot read {content.name}: {content.data}")
    with tempfile.TemporaryDirectory(prefix="maviseg-") as folder:
        (path := Path(folder, "capture")).write_bytes(content.data)
        try:
            return Capture.load(path)
        except ValueError as error:
            raise ValueError(str(error).replace(str(path), content.name)) from error


def placed(capture: Capture, device: torch.device | str) -> Capture:
    return replace(capture, scores=capture.scores.to(device), features=capture.features.to(device))


class KeptCaptures:
    """They are also all the progress that such a run has."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.resumed = folder.is_dir()
        self.paths: dict[Path, Path] = {}  # of the photographs' captures that this run has used

    def _path(self, key: str) -> Path:
        return self._folder / f"{key:0>32}.safetensors"

    def recall(self, photograph: Path, key: str) -> Capture | None:
        try:
            capture = Capture.load(self._path(key))
        except (OSError, ValueError):
            return None  # the model can make it again
        self.paths[photograph] = self._path(key)
        return capture

    def keep(self, photograph: Path, key: str, capture: Capture) -> None:
        capture.save(self._path(key))
        self.paths[photograph] = self._path(key)

    def remove(self) -> None:
        remove_progress(self._folder)
