"""All that is here only to read what an earlier release stored.

Its callers handle today's form of a file, and come here when something of that is missing.
"""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import PngImagePlugin
from torch import Tensor

from maviseg.common import sources
from maviseg.io import files

# Labels that have no `input_from_here` or `photograph`, or no digests of the files in their set.


def input_as_typed(path: Path, labels: Mapping[str, Any]) -> Path | None:
    """None if it may have been typed in another directory."""
    typed = Path(labels["input"])
    here = typed.is_absolute() or path.parent.resolve().is_relative_to(Path.cwd().resolve())
    return typed if here else None


def photograph_of(labels: Mapping[str, Any]) -> dict[str, Any]:
    """For labels with no `photograph`. The folder is None if they don't say where it lay."""
    path = Path(labels.get("input_from_here", labels["input"]))
    placed = "input_from_here" in labels or path.is_absolute()
    return (
        {"folder": str(path.parent), "name": path.name}
        if placed
        else {"folder": None, "name": path}
    )


def fits_its_labels(picture: Path, labels: Mapping[str, Any], is_overlay: bool) -> bool:
    with PngImagePlugin.PngImageFile(picture) as image:
        if is_overlay:
            return image.width >= labels["width"] and image.height > labels["height"]
        return image.size == (labels["width"], labels["height"]) and image.mode[0] in "PI"


# Pictures and results that have no seal.


def unsealed_purpose(software: str) -> dict[str, Any] | None:
    """From a PNG's `Software` field. `inputs` is None where it doesn't say."""
    if software.startswith("Matplotlib"):
        return {"kind": "plot", "inputs": None}
    kind, _, inputs = software.removeprefix("maviseg ").partition(" ")
    ours = software.startswith("maviseg ") and not inputs.startswith("{")
    return {"kind": kind, "inputs": inputs or None} if ours else None


def without_unstated_inputs(purpose: Mapping[str, Any]) -> dict[str, Any]:
    """For a command that knows by other evidence that an unsealed file is its own."""
    return {key: value for key, value in purpose.items() if (key, value) != ("inputs", None)}


def is_unsealed(results: Mapping[str, Any] | None) -> bool:
    return results is not None and "digest" not in results


def began_before_seals(progress: Path) -> bool:
    try:
        return "sealed" not in json.loads((progress / "settings.json").read_text("utf-8"))
    except (OSError, TypeError, ValueError):
        return False


# Progress. Version 1 had one digest for all the images, where version 2 has one for each.


def settings_not_compared(version: int) -> set[str]:
    """What was stored in another form, or not at all. Each record is checked instead."""
    return {"samples", "pool", "backend", "dtype", "ground truth"} if version == 1 else set()


def with_places(tally: dict[str, Tensor]) -> dict[str, Tensor]:
    """Before version 3, a harvest's file had an entry for every photograph of the pool."""
    if "done" not in tally:
        return tally
    stamps = {"stamps": tally["digests"][tally["done"]]} if "digests" in tally else {}
    return tally | stamps | {"places": tally["done"].nonzero()[:, 0]}


def warn_of_unknown_weights(folder: Path, stored: Mapping, wanted: Mapping) -> None:
    """Takes two sources."""
    if "weights" in wanted.keys() - stored.keys():
        warnings.warn(
            f"{folder} doesn't say which weights its run began with, so they are taken "
            "to be these. If the model has been fine-tuned since, choose another --out",
            stacklevel=5,
        )


def _names_and_sizes(paths: Sequence[Path]) -> str:
    listing = [(path.name, path.stat().st_size if path.exists() else None) for path in paths]
    return files.digest_of(ascii(listing).encode())


@dataclass(frozen=True)
class Version1:
    """Whether to trust the work that a run did in that format."""

    settings: Mapping[str, Any] = field(default_factory=dict)  # empty if it began in a later one

    @classmethod
    def of(cls, version: int, settings: Mapping[str, Any]) -> "Version1":
        return cls(settings if version == 1 else {})

    def trusts_tallies(self, pool: Sequence[Path]) -> bool:
        return "pool" in self.settings and self.settings["pool"] == _names_and_sizes(pool)

    def trusts_records(self, pool: Sequence[Path], photographs: Sequence[Path]) -> bool:
        wanted = _names_and_sizes(pool) if pool else None
        trusted = bool(self.settings) and (self.settings["bank"] or {}).get("pool") == wanted
        if trusted and self.settings["samples"] != _names_and_sizes(photographs):
            warnings.warn(
                "this run began in a format that can't tell which photographs have changed since, "
                "and some have. Its records are kept wherever the ground truth still agrees",
                stacklevel=2,
            )
        return trusted


def counts_this_truth(record: Mapping[str, Any], scored_truth: np.ndarray) -> bool:
    """For a record with no fingerprint: whether each class's area still agrees."""
    counts = next(iter(record["scores"].values()))["counts"]
    labels, areas = np.unique(scored_truth, return_counts=True)
    return {label: true for label, _, _, true in counts if true} == dict(
        zip(labels.tolist(), areas.tolist(), strict=True)
    )


def may_have_made(record: Mapping[str, Any], mask_digest: str) -> bool:
    """A record that doesn't list its masks may have made any."""
    return mask_digest in record.get("masks", [mask_digest])


def software_of(record: Mapping[str, Any], key: str) -> str:
    return record.get("software", {}).get(key, "unrecorded")


# Runs of `evaluate --clicks` that refined the cosines to the clicks. Only the fingerprints of their
# records say whether a clicked pixel then kept its class.

CLICKS_CAN_BE_LOST, CLICKS_ARE_KEPT = "", "clicks keep their pixels"


def began_with_cosines(progress: Path) -> bool:
    try:
        stored = json.loads((progress / "settings.json").read_text("utf-8"))
        protocol = stored["settings"]["protocol"]
        return "clicks" in protocol and "scores" not in protocol
    except (KeyError, OSError, TypeError, ValueError):
        return False


# Sources that have no `family`.

_FEWEST_TELLING_SIZES = 8


def look_related(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """By their blocks' mean magnitudes: training gives each its own, and a little more keeps them.

    Those of a features model come last.
    """
    sizes = [sources.sizes_in(each.get("weights"))[::-1] for each in (first, second)]
    telling = min(len(set(each)) for each in sizes) >= _FEWEST_TELLING_SIZES
    return telling and sources.within_a_step(*sizes)


# Entries of the text cache that have no digest.


def could_be_t5s(states: Tensor, rows: int, last_gains: Tensor) -> bool:
    """T5's last norm leaves each row a mean square of 1, before its gains."""
    if states.shape != (rows, len(last_gains)) or states.dtype != torch.float32:
        return False
    return bool(((states / last_gains.float()).square().mean(1) - 1).abs().max() < 1e-4)
