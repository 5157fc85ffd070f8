"""What an evaluation is asked to do, checked and worked out into variants, banks and settings."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from maviseg.common.defaults import MIN_SCORE, POOL_SIZE, Defaults
from maviseg.core.prototypes import PrototypeBank, digest_of_bank
from maviseg.core.staged import require_settings
from maviseg.core.vocabulary import require_among
from maviseg.evaluation import experiments, pools
from maviseg.evaluation.benchmarks import OWN, SHORT_NAMES
from maviseg.evaluation.datasets import Dataset
from maviseg.evaluation.experiments import GIVEN_BANK, INTERACTIVE, Variant
from maviseg.evaluation.metrics import READOUTS
from maviseg.evaluation.predictors import FITTED, Predictor, StoredPredictor
from maviseg.harvesting.by_words import Recipe
from maviseg.harvesting.job import Harvesting, run_harvest
from maviseg.io import files
from maviseg.pipeline.defaults import settings_for
from maviseg.runs.jobs import Runner
from maviseg.runs.photographs import Photographs

Banks = dict[Any, PrototypeBank]  # under the names that variants give them


@dataclass
class Plan:
    predictor: Predictor
    dataset: Dataset
    options: Mapping[str, Any] = field(default_factory=dict)  # refine's
    readout: str = "nearest"
    experiment_names: Sequence[str] = ()
    bank: PrototypeBank | None = None  # whose prototypes are added
    harvest: bool = False
    pool_folder: Path | None = None  # by default, the dataset's training images
    pool_size: int = POOL_SIZE
    transfer: Sequence[Path] = ()  # other pools, each of which gives a bank to compare
    leave_out: Sequence[str] = ()
    limit: int | None = None
    save_masks: bool = False
    objects: bool = False
    min_score: float | None = None  # as the segmenter has it

    def __post_init__(self) -> None:
        predictor, self.benchmark = self.predictor, self.predictor.benchmark
        self.samples = self.dataset.samples[: self.limit]
        self.words = predictor.vocabulary()[0].words
        require_among("--leave-out", self.leave_out, self.words)
        require_settings(settings := settings_for(predictor.source, self.options))
        options, self.backend = {n: settings[n] for n in experiments.DEFAULTS}, settings["backend"]
        names = self._experiments()
        if self.objects and (names - {INTERACTIVE} or isinstance(predictor, StoredPredictor)):
            raise ValueError("--objects takes no --captures, and no experiment but interactive")
        self.pool, self.other_pools = self._pools(names) if self._needs_pools(names) else ([], {})
        layers, dtype = list[int](), predictor.precision
        if predictor.by_words:
            (model := predictor.segmenter.model).check_concepts(self.words)
            layers, dtype = model.separate_layers(), model.job_precision
        bank, described = self._main_bank()
        self.base = Variant(tuple(range(predictor.steps)), bank, None, **options)
        edges = Defaults.of(predictor.source).edges and self.readout != "edges"
        self.rows = experiments.plan(names, self.base, len(self.pool), layers, edges)
        if self.other_pools:
            self.rows["transfer"] = experiments.transfer(self.base, self.other_pools)
        if INTERACTIVE in self.experiment_names:
            if not (predictor.by_words or predictor.method == FITTED):
                raise ValueError("--experiment interactive needs words, or --clicks in a new --out")
            predictor.segmenter.model.require_clicks()
            self.rows[INTERACTIVE] = []  # it varies no setting
        listed = (variant for rows in self.rows.values() for _, variant in rows)
        self.variants = list(dict.fromkeys([self.base, self.base.unrefined(), *listed]))
        self.settings: dict[str, Any] = {
            "benchmark": self.benchmark.name,
            "protocol": self._protocol() | predictor.protocol(),
            "source": predictor.source,
            "dtype": dtype,
            "refine": options,
            "backend": self.backend,
            "bank": described and described | {"left_out": list(self.leave_out)},
            "experiments": list(self.rows),
        }

    def __getstate__(self) -> dict[str, Any]:
        """A worker is given one photograph at a time, and needs no list of them."""
        lists = "dataset", "samples", "pool", "other_pools"
        return {name: value for name, value in vars(self).items() if name not in lists}

    def _protocol(self) -> dict[str, str]:
        optional = {
            "ground truth": self.dataset.ground_truth,
            "list": self.dataset.listing,
            "names": self.benchmark.words == SHORT_NAMES and "short",
        }
        if self.objects:
            named = self.predictor.by_words or self.predictor.examples is not None
            models = self.predictor.segmenter.object_models.describe(named)
            least = MIN_SCORE if self.min_score is None else self.min_score
            digest = files.digest_of(ascii(models).encode())[:8]
            optional["objects"] = (
                f"SAM at {models['resolution']}, from a score of {least} ({digest})"
            )
        return {
            "vocabulary": "classes present" if self.benchmark.present_only else "full",
            "background": "seven words" if self.benchmark.has_background else "not scored",
            "readout": READOUTS[self.readout],
            "size": "native",
        } | {key: str(value) for key, value in optional.items() if value}

    def _experiments(self) -> set[str]:
        names = set(self.experiment_names)
        if not self.predictor.by_words and "layers" in names:
            raise ValueError("--experiment layers needs a model that is given words")
        if not self.predictor.by_words and "all" in names:
            warnings.warn("only a model that is given words can be split into layers", stacklevel=2)
            return set(experiments.NAMES) - {"layers"}
        return set(experiments.NAMES) if "all" in names else names

    def _needs_pools(self, names: set[str]) -> bool:
        asked, predictor = self.harvest or self.pool_folder is not None, self.predictor
        if self.bank is not None and asked:
            raise ValueError("give either --bank, or --harvest or --pool, not both")
        if self.bank is not None and "sweeps" in names:
            warnings.warn("with --bank, the harvest's settings are not swept", stacklevel=2)
        implied = self.bank is None and bool(names & {"sweeps", "ablation"})
        if not predictor.by_words and (asked or self.transfer):
            raise ValueError("--harvest, --pool and --transfer need a model that is given words")
        if not predictor.by_words and implied:
            advice = "so give stored captures a --bank"
            if not isinstance(predictor, StoredPredictor):
                advice = f"which {'examples' if predictor.examples else '--clicks'} can't use"
            raise ValueError(f"the ablation and the sweeps need prototypes, {advice}")
        return bool(asked or implied or self.transfer)

    def _pools(self, names: set[str]) -> tuple[list[Path], dict[str, list[Path]]]:
        """The run's own pool, unless it was given a bank, and each one that it transfers from."""
        evaluated = pools.Evaluated([sample.image for sample in self.dataset.samples])

        def pool_in(folder: Path | None, size: int = self.pool_size) -> list[Path]:
            if folder is None:
                return evaluated.pool_from(self.dataset.training_images(), size)
            return evaluated.pool_from(pools.training_photographs(folder, self.benchmark), size)

        others = {path.resolve().name: pool_in(path) for path in self.transfer}
        if len(others.keys() - {"none", "own"}) < len(self.transfer):
            raise ValueError(
                "--transfer needs folders with different names, other than none and own"
            )
        most = max(self.pool_size, *experiments.POOL_SIZES) if "sweeps" in names else self.pool_size
        return pool_in(self.pool_folder, most) if self.bank is None else [], others

    def _main_bank(self) -> tuple[Recipe | str | None, dict[str, Any] | None]:
        """As a variant names it, and as the settings describe it."""
        if self.bank is not None:
            self.predictor.require_bank(self.bank)
            if not self.bank.covers_any(self.words):
                raise ValueError(f"bank has none of {self.benchmark.name}'s concepts")
            return GIVEN_BANK, {"digest": digest_of_bank(self.bank)}
        if not self.pool:
            return None, None
        recipe = Recipe(pool_size=min(self.pool_size, len(self.pool)))
        return recipe, {"recipe": recipe}

    def banks(self, progress: Path, runner: Runner) -> Banks:
        """Given or harvested, and less the concepts left out."""

        def harvest(pool: Sequence[Path], recipes: Sequence[Recipe], name: str) -> Banks:
            job = Harvesting(self.predictor.segmenter, self.predictor.query()[0], recipes)
            found, failures = run_harvest(job, Photographs.of(pool), pool, progress / name, runner)
            for failure in failures:
                warnings.warn(f"{failure}; the bank goes without it", stacklevel=2)
            return dict(found)

        def trimmed(bank: PrototypeBank) -> PrototypeBank:
            # A given bank may lack them already, as one that such a run saved does.
            present = [name for name in self.leave_out if bank.covers_any([name])]
            return bank.without(present) if present else bank

        banks: Banks = {}
        if self.bank is not None:
            banks[GIVEN_BANK] = self.bank
        elif self.pool:
            recipes = sorted({v.bank for v in self.variants if isinstance(v.bank, Recipe)})
            banks = harvest(self.pool, recipes, "harvest")
        for name, pool in self.other_pools.items():
            recipe = Recipe(pool_size=len(pool))
            banks[f"pool {name}"] = harvest(pool, [recipe], f"harvest of {name}")[recipe]
        return {key: trimmed(bank) for key, bank in banks.items()}

    def digest_of(self, banks: Banks) -> str:
        digest = ascii(sorted((str(key), digest_of_bank(bank)) for key, bank in banks.items()))
        if self.benchmark.name == OWN:  # its classes may change between attempts
            digest += ascii((self.benchmark.classes, self.words))
        return digest
