"""An evaluation's --out: its results, plots, bank and masks, which are kept in step."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from PIL import Image

from maviseg.core.prototypes import PrototypeBank, bank_bytes
from maviseg.evaluation import experiments
from maviseg.evaluation.plan import Plan
from maviseg.evaluation.records import Record
from maviseg.io import files, older_releases, provenance
from maviseg.io.ownership import Owner

PROGRESS = "progress"
_PLOTS = ("per_class", *experiments.NAMES, "transfer", experiments.INTERACTIVE)


class RunFolder:
    def __init__(self, out: Path, plan: Plan, owner: Owner) -> None:
        """Refuses at once if something that the run will write belongs to someone else."""
        self._out, self._plan = out, plan
        self.results, self.progress = out / "results.json", out / PROGRESS
        self._bank = out / "bank.safetensors"
        self.earlier = provenance.intact_json(self.results, provenance.RESULTS_FORMAT)
        unsealed = older_releases.is_unsealed(self.earlier)
        repeated = unsealed and not Owner().objection(self.results, self._purpose("results"))
        self._owner = replace(
            owner, owns_unsealed=repeated or older_releases.began_before_seals(self.progress)
        )
        self._outdated: list[Path] = []
        for path, kind in self._outputs():
            self._owner.require(path, self._purpose(kind))

    def _purpose(self, kind: str) -> provenance.Purpose:
        return provenance.run_purpose(kind, self._plan.benchmark.name, self._plan.predictor.source)

    def _masks(self, name: str) -> list[tuple[Path, str]]:
        folder = self._out / "masks"
        return [(folder / f"{name}.png", "mask"), (folder / f"{name}.sheet.png", "sheet")]

    def _outputs(self) -> Iterator[tuple[Path, str]]:
        yield self.results, "results"
        yield from ((self._out / f"{name}.png", "plot") for name in ("per_class", *self._plan.rows))
        if self._plan.pool:
            yield self._bank, "bank"
        for sample in self._plan.samples if self._plan.save_masks else ():
            yield from self._masks(sample.name)

    def _retire(self, path: Path, kind: str) -> None:
        self._owner.discard(path, self._purpose(kind))
        if path.exists():
            self._outdated.append(path)

    def save_bank(self, bank: PrototypeBank) -> None:
        purpose = self._purpose("bank")
        self._owner.write(self._bank, bank_bytes(bank, origin=purpose["inputs"]), purpose)

    def save_masks(self, name: str, pictures: Sequence[Image.Image]) -> list[str]:
        """The mask and the sheet. Returns their digests, for the image's record."""
        return [
            self._owner.write_picture(path, picture, self._purpose(kind))
            for (path, kind), picture in zip(self._masks(name), pictures, strict=True)
        ]

    def keep_masks_of(self, name: str, records: Sequence[Record]) -> bool:
        """Removes an image's masks unless one of these records made them. True if both remain."""
        kept = 0
        for path, kind in self._masks(name):
            if path.is_file():
                digest = files.digest_of(path)
                if any(older_releases.may_have_made(record, digest) for record in records):
                    kept += 1
                else:
                    self._retire(path, kind)
        return kept == 2

    def publish(self, results: Mapping[str, Any]) -> None:
        from maviseg.evaluation.plots import plots_of

        self._owner.write(self.results, provenance.sealed_json(results), self._purpose("results"))
        for name, picture in plots_of(results):
            self._owner.write_picture(self._out / f"{name}.png", picture, self._purpose("plot"))
        for name in set(_PLOTS) - {"per_class", *self._plan.rows}:
            self._retire(self._out / f"{name}.png", "plot")
        if self._bank.exists() and not self._owner.is_input(self._bank):
            self._outdated.append(self._bank)  # it took too long to make to be removed
        if left := sorted(set(self._outdated) - {path for path, _ in self._outputs()}):
            more = f", nor are {len(left) - 1} more files there" if left[1:] else ""
            warnings.warn(f"{left[0]} is not from this run{more}", stacklevel=2)
