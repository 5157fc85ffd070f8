"""The files written for one segmentation, under names that cost nobody else a file."""

import itertools
import os
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from maviseg import sources
from maviseg.cli import console
from maviseg.io import drawing, files, ownership
from maviseg.segmenter import Segmentation

LABELS_VERSION = 1
MASK, OVERLAY, LABELS = ".png", ".overlay.png", ".json"
CAPTURE, SCORES = ".safetensors", ".scores.safetensors"


def require_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, but {out} is a file")


def _claims(stem: str) -> set[str]:
    # As a file system that ignores case and the form of accents would compare them.
    return {unicodedata.normalize("NFC", stem + end).casefold() for end in (MASK, OVERLAY)}


def _numbered(stem: str) -> Iterator[str]:
    return (f"{stem}-{number}" for number in itertools.count(2))


class OutputFolder:
    """A stem's labels file says which input it is for, and holds a digest of each other file."""

    def __init__(self, folder: Path, extra_endings: Sequence[str], overwrite: bool) -> None:
        require_folder(folder)
        self.folder, self._overwrite = folder, overwrite
        self._endings = [MASK, OVERLAY, *extra_endings]

    def path(self, stem: str, ending: str) -> Path:
        return self.folder / f"{stem}{ending}"

    def _link_to(self, origin: Path) -> str:
        """Relative, so that it still holds when the inputs and outputs move together."""
        try:
            return os.path.relpath(os.path.realpath(origin), os.path.realpath(self.folder))
        except ValueError:  # on another drive
            return os.path.realpath(origin)

    def _labels_for(self, stem: str, origin: Path) -> dict[str, Any] | None:
        labels = ownership.our_json(self.path(stem, LABELS), ownership.LABELS_FORMAT)
        if labels is None:
            return None
        if "input_from_here" in labels:
            return labels if labels["input_from_here"] == self._link_to(origin) else None
        # Earlier files name the input as it was typed, which may have been in another directory.
        typed = Path(str(labels.get("input")))
        here = typed.is_absolute() or self.folder.resolve().is_relative_to(Path.cwd().resolve())
        return labels if here and os.path.realpath(typed) == os.path.realpath(origin) else None

    def _is_intact(self, labels: Mapping[str, Any], stem: str, ending: str) -> bool:
        path = self.path(stem, ending)
        if "files" in labels and ending in labels["files"]:
            return path.is_file() and ownership.digest_of(path) in labels["files"][ending]
        if ending in (MASK, OVERLAY):
            return "files" not in labels and ownership.is_our_picture(path)
        return ownership.our_tensors(path, "capture" if ending == CAPTURE else "scores") is not None

    def _is_own(self, stem: str, origin: Path) -> bool:
        labels = self._labels_for(stem, origin)
        present = (end for end in self._endings if os.path.lexists(self.path(stem, end)))
        return labels is not None and all(self._is_intact(labels, stem, end) for end in present)

    def _is_free(self, stem: str) -> bool:
        return not any(os.path.lexists(self.path(stem, end)) for end in (LABELS, *self._endings))

    def choose_stems(self, origins: Sequence[Path], other_inputs: Iterable[Path]) -> list[str]:
        """Each input's stem where that is free or its own; otherwise with -2, -3, ..."""
        inputs = [*origins, *other_inputs]
        endings = LABELS, *self._endings
        ownership.refuse_inputs(
            (self.path(o.stem, end) for o in origins for end in endings), inputs
        )
        taken: set[str] = set()
        stems: dict[int, str] = {}
        # Every input is offered its plain stem before any is given a numbered one.
        for candidates in (lambda stem: [stem], _numbered):
            for position, origin in enumerate(origins):
                for stem in () if position in stems else candidates(origin.stem):
                    ours = self._overwrite and stem == origin.stem
                    if not _claims(stem) & taken and (
                        ours or self._is_free(stem) or self._is_own(stem, origin)
                    ):
                        taken |= _claims(stem)
                        stems[position] = stem
                        break
        return [stems[position] for position in range(len(origins))]

    def note_renaming(self, origin: Path, stem: str) -> None:
        if stem != origin.stem:
            console.complain(
                f"note: the name {origin.stem} belongs to other files in {self.folder}, so "
                f"{origin} becomes {stem}{MASK}"
            )

    def is_done(self, stem: str, origin: Path, job: str | None, weights: str) -> bool:
        labels = self._labels_for(stem, origin)
        if labels is None or job is None or labels.get("job") != job:
            return False
        if not sources.same_weights(labels.get("weights"), weights):
            return False
        # A file's newest digest comes first.
        paths = {end: self.path(stem, end) for end in self._endings}
        return all(
            path.is_file() and [ownership.digest_of(path)] == labels["files"].get(end, [])[:1]
            for end, path in paths.items()
        )

    def write(
        self,
        result: Segmentation,
        stem: str,
        origin: Path,
        extras: Mapping[str, bytes],
        job: str | None = None,
        weights: str | None = None,
    ) -> None:
        """A later run skips it by `job`, for the input and the settings, and `weights`."""
        contents = {
            MASK: ownership.png_bytes(result.mask(), "mask"),
            OVERLAY: ownership.png_bytes(result.overlay(), "overlay"),
            **extras,
        }
        # The labels go first and also vouch for the files about to be replaced. Whenever the
        # process is killed, the next run then knows every file here as its own.
        digests = {end: [ownership.digest_of(content)] for end, content in contents.items()}
        for end, known in digests.items():
            if (path := self.path(stem, end)).is_file():
                known += {ownership.digest_of(path)} - set(known)
        colours = drawing.palette(result.classes)
        labels = {
            "format": ownership.LABELS_FORMAT,
            "version": LABELS_VERSION,
            "input": str(origin),
            "width": result.labels.shape[1],
            "height": result.labels.shape[0],
            "labels": result.classes,
            "pixels": np.bincount(result.labels.ravel(), minlength=len(result.classes)).tolist(),
            "colors": [f"#{colour.tobytes().hex()}" for colour in colours],
            "input_from_here": self._link_to(origin),
            "files": digests,
            "job": job,
            "weights": weights,
        }
        files.write_json(self.path(stem, LABELS), labels)
        for end, content in contents.items():
            files.write_atomically(self.path(stem, end), content)
