"""What an evaluation is asked to do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from maviseg import harvesting
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.vocabulary import Vocabulary
from maviseg.evaluation.benchmarks import SHORT_NAMES, SPACED_NAMES, VOID, Benchmark, Compose
from maviseg.evaluation.datasets import Dataset
from maviseg.evaluation.metrics import READOUTS


@dataclass(frozen=True)
class Request:
    benchmark: Benchmark
    dataset: Dataset
    full_vocabulary: bool = False
    short_names: bool = False
    readout: str = "nearest"
    experiments: Sequence[str] = ()
    options: Mapping[str, Any] = field(default_factory=dict)  # refine's
    bank: PrototypeBank | None = None
    harvest: bool = False
    pool: Path | None = None  # by default, the dataset's training images
    pool_size: int = harvesting.POOL_SIZE
    transfer: Sequence[Path] = ()  # other pools, each of which gives a bank to compare
    leave_out: Sequence[str] = ()
    limit: int | None = None
    save_masks: bool = False

    def __post_init__(self) -> None:
        if self.short_names and self.benchmark.name != "voc":
            raise ValueError(f"--short-names is for voc, not {self.benchmark.name}")

    @property
    def present_only(self) -> bool:
        return self.benchmark.name == "voc" and not self.full_vocabulary

    def vocabulary(
        self, truth: np.ndarray | None, spaced: bool, compose: Compose = Vocabulary.of
    ) -> tuple[Vocabulary, list[int]]:
        """The words for an image with this ground truth, or else all; and their labels."""
        present = (
            np.unique(truth[truth != VOID]) if self.present_only and truth is not None else None
        )
        renamed = SHORT_NAMES if self.short_names else SPACED_NAMES if spaced else None
        return self.benchmark.vocabulary(present, renamed, compose)

    @property
    def protocol(self) -> dict[str, str]:
        optional = {
            "ground truth": self.dataset.ground_truth,
            "list": self.dataset.listing,
            "names": self.short_names and "short",
        }
        return {
            "vocabulary": "classes present" if self.present_only else "full",
            "background": "seven words"
            if self.benchmark.classes[0] == "background"
            else "not scored",
            "readout": READOUTS[self.readout],
            "size": "native",
        } | {key: str(value) for key, value in optional.items() if value}
