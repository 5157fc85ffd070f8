"""One evaluation run: harvest if need be, score each image once, and total the results."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from maviseg import harvesting, jobs
from maviseg.backends import checks
from maviseg.capture.capturer import Capturer
from maviseg.evaluation import experiments, results
from maviseg.evaluation.benchmarks import VOID, Benchmark
from maviseg.evaluation.datasets import Dataset, Sample
from maviseg.evaluation.experiments import GIVEN_BANK, Row, Variant
from maviseg.evaluation.image_trial import ImageTrial
from maviseg.evaluation.metrics import Scorer
from maviseg.harvesting import job as harvest_job
from maviseg.harvesting.job import Recipe
from maviseg.io import images
from maviseg.prototypes import PrototypeBank
from maviseg.vocabulary import require_among


@dataclass(frozen=True)
class Request:
    benchmark: Benchmark
    dataset: Dataset
    full_vocabulary: bool = False
    bilinear: bool = False
    experiments: Sequence[str] = ()
    options: Mapping[str, Any] = field(default_factory=dict)  # refine's
    bank: PrototypeBank | None = None
    harvest: bool = False
    pool: Path | None = None  # by default, the dataset's training images
    pool_size: int = harvesting.POOL_SIZE
    leave_out: Sequence[str] = ()
    limit: int | None = None

    @property
    def present_only(self) -> bool:
        return self.benchmark.name == "voc" and not self.full_vocabulary

    @property
    def protocol(self) -> dict[str, str]:
        return {
            "vocabulary": "classes present" if self.present_only else "full",
            "background": "seven words"
            if self.benchmark.classes[0] == "background"
            else "not scored",
            "readout": "bilinear, then argmax" if self.bilinear else "argmax, then nearest",
            "size": "native",
        }


def _pool_of(request: Request) -> list[Path]:
    """The images to harvest from, in the order of their use; none if no harvest is needed."""
    wanted = request.harvest or request.pool is not None
    if request.bank is not None and wanted:
        raise ValueError("give either --bank, or --harvest or --pool, not both")
    needs_bank = {"ablation", "sweeps"} & set(request.experiments)
    if request.bank is not None and "sweeps" in needs_bank:
        warnings.warn("with --bank, the harvest's settings are not swept", stacklevel=2)
    if request.bank is not None or not (wanted or needs_bank):
        return []
    paths = (
        images.find_images([request.pool]) if request.pool else request.dataset.training_images()
    )
    evaluated = {sample.image.resolve() for sample in request.dataset.samples}
    paths = [path for path in paths if path.resolve() not in evaluated]
    if not paths:
        raise ValueError(
            "there are no training images to harvest a bank from; give --pool FOLDER or --bank FILE"
        )
    most = (
        max(request.pool_size, *experiments.POOL_SIZES)
        if "sweeps" in needs_bank
        else request.pool_size
    )
    return harvest_job.choose_pool(paths, most)


def _read_records(folder: Path) -> dict[str, Any]:
    records = {}
    for path in sorted(folder.glob("*.jsonl")):
        # What follows the last line end was being written when a process was killed.
        for line in path.read_bytes().split(b"\n")[:-1]:
            try:
                record = json.loads(line)
                records[record["image"]] = record
            except (KeyError, TypeError, ValueError):
                warnings.warn(f"{path} has a damaged line; its image is scored again", stacklevel=2)
    return records


class Run:
    def __init__(self, request: Request, capturer: Capturer) -> None:
        self._request, self._capturer = request, capturer
        self._samples = request.dataset.samples[: request.limit]
        self._words = request.benchmark.vocabulary()[0].words
        capturer.check_concepts(self._words)
        require_among("--leave-out", request.leave_out, self._words)
        options = experiments.DEFAULTS | dict(request.options)
        checks.diffusion_settings(options["alpha"], options["blend"], options["iterations"])
        checks.require_number(
            "prototype_weight", options["prototype_weight"], np.inf, inclusive=False
        )
        checks.graph_settings(2, options["neighbors"], options["bandwidth_rank"])
        self._pool = _pool_of(request)
        size = min(request.pool_size, len(self._pool))
        bank: Any = Recipe(harvesting.FRACTION, harvesting.TEMPERATURE, size) if size else None
        if request.bank is not None:
            request.bank.require_source(capturer.source)
            if not request.bank.covers_any(self._words):
                raise ValueError(f"bank has none of {request.benchmark.name}'s concepts")
            bank = GIVEN_BANK
        steps = tuple(range(len(capturer.source.get("sigmas", [None]))))
        self._base = Variant(steps, bank, None, **options)
        self._rows: dict[str, list[Row]] = experiments.plan(
            request.experiments, self._base, len(self._pool), capturer.separate_layers()
        )
        listed = (variant for rows in self._rows.values() for _, variant in rows)
        self._variants = list(dict.fromkeys([self._base, self._base.unrefined(), *listed]))
        self._settings = {
            "benchmark": request.benchmark.name,
            "samples": harvest_job.digest_of_files([sample.image for sample in self._samples]),
            "protocol": request.protocol,
            "source": capturer.source,
            "refine": options,
            "bank": self._describe_bank(),
            "experiments": list(self._rows),
        }

    def _describe_bank(self) -> dict[str, Any] | None:
        bank, left_out = self._request.bank, list(self._request.leave_out)
        if bank is not None:
            content = ascii(bank.concepts).encode() + bank.prototypes.numpy().tobytes()
            return {"digest": hashlib.sha256(content).hexdigest()[:16], "left_out": left_out}
        if not self._pool:
            return None
        return {
            "pool": harvest_job.digest_of_files(self._pool),
            "recipe": self._base.bank,
            "left_out": left_out,
        }

    def _banks(
        self, out: Path, workers: jobs.Workers, track: jobs.Tracker
    ) -> dict[Any, PrototypeBank]:
        banks: dict[Any, PrototypeBank] = {}
        if self._request.bank is not None:
            banks[GIVEN_BANK] = self._request.bank
        elif self._pool:
            recipes = sorted({v.bank for v in self._variants if isinstance(v.bank, Recipe)})
            harvested, failures = harvest_job.run_harvest(
                self._capturer,
                self._words,
                self._pool,
                recipes,
                out / "progress/harvest",
                workers,
                track,
            )
            if failures:
                raise ValueError(failures[0])
            banks.update(harvested)
            if workers.rank == 0:
                banks[self._base.bank].save(out / "bank.safetensors")
        left_out = self._request.leave_out
        return {key: bank.without(left_out) if left_out else bank for key, bank in banks.items()}

    def _score(self, sample: Sample, banks: Mapping[Any, PrototypeBank]) -> dict[str, Any]:
        request, benchmark = self._request, self._request.benchmark
        image, truth = sample.read(benchmark)
        vocabulary, labels = benchmark.vocabulary(
            np.unique(truth[truth != VOID]) if request.present_only else None
        )
        captures = self._capturer.read(image, vocabulary.words, by_layer="layers" in self._rows)
        trial = ImageTrial(captures, banks)
        scorer = Scorer(truth, captures[None].grid, len(benchmark.classes), request.bilinear)
        scores = {
            v.key: scorer(vocabulary.class_scores(trial.field(v), vocabulary.words), labels)
            for v in self._variants
        }
        record: dict[str, Any] = {"image": sample.name, "scores": scores}
        if "convergence" in self._rows:
            record["residuals"] = trial.residuals(self._base, experiments.ITERATIONS)
        if "graph" in self._rows:
            record["graph"] = [
                trial.locality(v, scorer.pixels_by_token) for _, v in self._rows["graph"]
            ]
        return record

    def execute(
        self,
        out: Path,
        workers: jobs.Workers,
        publish: Callable[[dict[str, Any]], None],
        track: jobs.Tracker = jobs.untracked,
    ) -> None:
        """Resumes whatever `out` holds. The first process gets the results, through `publish`."""
        folder = out / "progress"
        with jobs.progress_folder(folder, self._settings, workers) as stem:
            banks = self._banks(out, workers, track)
            records = _read_records(folder)
            known = workers.gather(list(records))
            done = set().union(*known)
            waiting = workers.share([sample for sample in self._samples if sample.name not in done])
            # Only what the first process can't read for itself is sent to it.
            unsent = {name: records[name] for name in set(records).difference(known[0])}
            for sample in track(waiting, "evaluating"):
                unsent[sample.name] = self._score(sample, banks)
                with stem.with_suffix(".jsonl").open("a", encoding="ascii") as file:
                    file.write(json.dumps(unsent[sample.name], separators=(",", ":")) + "\n")
                    file.flush()
                    os.fsync(file.fileno())
            for received in workers.gather(unsent):
                records.update(received)
            if workers.rank == 0:
                ordered = [records[sample.name] for sample in self._samples]
                publish(
                    results.total(
                        self._request.benchmark,
                        self._settings,
                        self._base,
                        self._rows,
                        ordered,
                        banks,
                    )
                )
