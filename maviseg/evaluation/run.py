"""One evaluation run: harvest if need be, score each image once, and total the results."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import maviseg
from maviseg import harvesting, jobs, sources
from maviseg.backends import checks, choice
from maviseg.capture.capturer import require_choice
from maviseg.evaluation import datasets, experiments, masks, records, results, subjects
from maviseg.evaluation.datasets import Sample
from maviseg.evaluation.experiments import GIVEN_BANK, Variant
from maviseg.evaluation.image_trial import ImageTrial
from maviseg.evaluation.metrics import Scorer
from maviseg.evaluation.pools import Evaluated
from maviseg.evaluation.records import Record
from maviseg.evaluation.request import Request
from maviseg.evaluation.subjects import Subject, UnscorableError
from maviseg.harvesting.job import Recipe, run_harvest, version_1_digest
from maviseg.io import ownership
from maviseg.prototypes import PrototypeBank
from maviseg.vocabulary import require_among

BANK_FILE = "bank.safetensors"
Banks = dict[Any, PrototypeBank]


def _pools_of(request: Request) -> tuple[list[Path], dict[str, list[Path]]]:
    """The run's own pool, which is empty if it needs none, and each one that it transfers from."""
    wanted = request.harvest or request.pool is not None
    if request.bank is not None and wanted:
        raise ValueError("give either --bank, or --harvest or --pool, not both")
    sweeps = "sweeps" in request.experiments
    if request.bank is not None and sweeps:
        warnings.warn("with --bank, the harvest's settings are not swept", stacklevel=2)
    own = request.bank is None and (
        wanted or sweeps or request.transfer or "ablation" in request.experiments
    )
    if not (own or request.transfer):
        return [], {}
    evaluated = Evaluated([sample.image for sample in request.dataset.samples])

    def pool_in(folder: Path | None, size: int) -> list[Path]:
        if folder is None:
            return evaluated.pool_from(request.dataset.training_images(), size)
        return evaluated.pool_from(datasets.training_photographs(folder, request.benchmark), size)

    others = {path.resolve().name: pool_in(path, request.pool_size) for path in request.transfer}
    if len(others.keys() - {"none", "own"}) < len(request.transfer):
        raise ValueError("--transfer needs folders with different names, other than none and own")
    most = max(request.pool_size, *experiments.POOL_SIZES) if sweeps else request.pool_size
    return pool_in(request.pool, most) if own else [], others


def _digest_of(bank: PrototypeBank) -> str:
    return ownership.digest_of(ascii(bank.concepts).encode() + bank.prototypes.numpy().tobytes())


class Run:
    def __init__(self, request: Request, subject: Subject) -> None:
        self.request, self._subject = request, subject
        self.samples = request.dataset.samples[: request.limit]
        self._words = request.vocabulary()[0].words
        require_among("--leave-out", request.leave_out, self._words)
        options = experiments.DEFAULTS | dict(request.options)
        self._backend = require_choice(
            "--backend", options.pop("backend", "auto"), ("auto", *choice.NAMES)
        )
        checks.diffusion_settings(options["alpha"], options["blend"], options["iterations"])
        checks.require_number(
            "prototype_weight", options["prototype_weight"], np.inf, inclusive=False
        )
        checks.graph_settings(2, options["neighbors"], options["bandwidth_rank"])
        self._pool, self._other_pools = _pools_of(request)
        self.harvests = bool(self._pool)
        if subject.capturer is not None:
            subject.capturer.check_concepts(self._words)
        elif self._pool or self._other_pools or "layers" in request.experiments:
            raise ValueError(
                "clicks and stored captures can't be harvested from, or split into layers. Give "
                "stored captures a --bank"
            )

        size = min(request.pool_size, len(self._pool))
        bank: Any = Recipe(harvesting.FRACTION, harvesting.TEMPERATURE, size) if size else None
        if request.bank is not None:
            if isinstance(subject, subjects.ClickSubject):
                raise ValueError("--clicks takes no --bank")
            request.bank.require_source(subject.source)
            if not request.bank.covers_any(self._words):
                raise ValueError(f"bank has none of {request.benchmark.name}'s concepts")
            bank = GIVEN_BANK
        self._base = Variant(tuple(range(subject.steps)), bank, None, **options)
        layers = subject.capturer.separate_layers() if subject.capturer else []
        self.rows = experiments.plan(request.experiments, self._base, len(self._pool), layers)
        if self._other_pools:
            self.rows["transfer"] = experiments.transfer(self._base, self._other_pools)
        listed = (variant for rows in self.rows.values() for _, variant in rows)
        self._variants = list(dict.fromkeys([self._base, self._base.unrefined(), *listed]))
        self._settings: dict[str, Any] = {
            "benchmark": request.benchmark.name,
            "protocol": request.protocol | dict(subject.protocol),
            "source": subject.source,
            "dtype": subject.precision,
            "refine": options,
            "backend": self._backend,
            "bank": self._describe_bank(),
            "experiments": list(self.rows),
        }

    def repeats(self, earlier: Mapping[str, Any]) -> bool:
        """Whether those results are of this benchmark and model."""
        source = earlier.get("settings", {}).get("source", {})
        same_model = source.get("model") == self._subject.source.get("model")
        same_model &= not sources.other_weights(source, self._subject.source)
        return same_model and earlier.get("benchmark") == self.request.benchmark.name

    def _describe_bank(self) -> dict[str, Any] | None:
        bank, left_out = self.request.bank, list(self.request.leave_out)
        if bank is not None:
            return {"digest": _digest_of(bank), "left_out": left_out}
        return {"recipe": self._base.bank, "left_out": left_out} if self._pool else None

    def _banks(self, out: Path, workers: jobs.Workers, track: jobs.Tracker) -> Banks:
        def harvest(pool: Sequence[Path], recipes: Sequence[Recipe], name: str) -> Banks:
            assert self._subject.capturer is not None
            folder = out / "progress" / name
            found, failures = run_harvest(
                self._subject.capturer, self._words, pool, recipes, folder, workers, track
            )
            for failure in failures:
                warnings.warn(f"{failure}; the bank goes without it", stacklevel=2)
            return dict(found)

        banks: Banks = {}
        if self.request.bank is not None:
            banks[GIVEN_BANK] = self.request.bank
        elif self._pool:
            recipes = sorted({v.bank for v in self._variants if isinstance(v.bank, Recipe)})
            banks = harvest(self._pool, recipes, "harvest")
            if workers.first:
                banks[self._base.bank].save(out / BANK_FILE)
        for name, pool in self._other_pools.items():
            recipe = Recipe(harvesting.FRACTION, harvesting.TEMPERATURE, len(pool))
            banks[f"pool {name}"] = harvest(pool, [recipe], f"harvest of {name}")[recipe]
        left_out = self.request.leave_out
        return {key: bank.without(left_out) if left_out else bank for key, bank in banks.items()}

    def _score(self, sample: Sample, banks: Banks, digest: str, out: Path) -> Record:
        request, benchmark, subject = self.request, self.request.benchmark, self._subject
        try:
            image, truth = sample.read(benchmark)
        except ValueError as error:
            raise UnscorableError(str(error)) from error
        captures, vocabulary, labels = subject.read(request, sample, image, truth)
        trial, capture = ImageTrial(captures, banks, self._backend), captures[None]
        clicked = isinstance(subject, subjects.ClickSubject)
        scorer = Scorer(
            truth, capture.grid, len(benchmark.classes), request.readout, image, clicked
        )

        def class_scores(variant: Variant) -> Any:
            return vocabulary.class_scores(trial.field(variant), vocabulary.words)

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "scores has one column")  # an image of one class
            record: Record = {
                "image": sample.name,
                "fingerprint": subjects.fingerprint(subject, sample, truth, digest),
                "scores": {v.key: scorer(class_scores(v), labels) for v in self._variants},
            }
        backend = choice.choose(self._backend, capture.features)
        record["software"] = {
            "maviseg": maviseg.__version__,
            "backend": choice.name_of(backend),
            "dtype": subject.precision,
        }
        if "convergence" in self.rows:
            record["residuals"] = trial.residuals(self._base, experiments.ITERATIONS)
        if "graph" in self.rows:
            record["graph"] = [
                trial.locality(v, scorer.pixels_by_token) for _, v in self.rows["graph"]
            ]
        if request.save_masks:
            shown = {"Unrefined": self._base.unrefined(), "Refined": self._base}
            predicted = {name: scorer.mask(class_scores(v), labels) for name, v in shown.items()}
            masks.save(out, sample.name, image, benchmark.classes, {"Truth": truth, **predicted})
        return record

    def _still_valid(
        self, out: Path, digest: str, version_1: Mapping[str, Any]
    ) -> dict[str, Record]:
        """This disk's records of images whose files, ground truth and banks are unchanged."""
        pool = version_1_digest(self._pool) if self._pool else None
        trusted = bool(version_1) and (version_1["bank"] or {}).get("pool") == pool
        if trusted and version_1["samples"] != version_1_digest([s.image for s in self.samples]):
            warnings.warn(
                "this run began in a format that can't tell which photographs have changed since, "
                "and some have. Its records are kept wherever the ground truth still agrees",
                stacklevel=2,
            )
        stored, valid = records.read_all(out / "progress"), {}
        for sample in (each for each in self.samples if each.name in stored):
            if self.request.save_masks and not all(
                p.exists() for p in masks.paths(out, sample.name)
            ):
                continue
            try:
                truth = sample.truth(self.request.benchmark)
                current = subjects.fingerprint(self._subject, sample, truth, digest)
            except (OSError, ValueError):
                continue  # scoring it will say what is wrong
            # Once an image has a fingerprinted record, an older one no longer counts.
            newer = [record for record in stored[sample.name] if "fingerprint" in record]
            for record in newer or stored[sample.name]:
                if (
                    record["fingerprint"] == current
                    if newer
                    else trusted and records.counts_this_truth(record, truth)
                ):
                    valid[sample.name] = record
        return valid

    def _total(
        self, scored: Mapping[str, Record], banks: Banks, unreadable: list[str]
    ) -> dict[str, Any]:
        if not scored:
            raise ValueError(f"no image could be scored; the first: {unreadable[0]}")
        settings = dict(self._settings)
        if settings["bank"]:
            origin = "another pool" if self.request.pool else "training images"
            details = {
                "images": banks[self._base.bank].images,
                "from": origin if self._pool else "a file",
            }
            settings["bank"] = settings["bank"] | details
        ordered = [scored[sample.name] for sample in self.samples if sample.name in scored]
        return results.total(
            self.request.benchmark, settings, self._base, self.rows, ordered, banks, unreadable
        )

    def execute(
        self,
        out: Path,
        workers: jobs.Workers,
        publish: Callable[[dict[str, Any]], None],
        track: jobs.Tracker = jobs.untracked,
    ) -> None:
        """Resumes whatever `out` holds. The first process gets the results, through `publish`."""
        with jobs.progress_folder(out / "progress", self._settings, workers) as progress:
            if self._subject.capturer is not None:
                self._subject.capturer.prepare(self._words)
            banks = self._banks(out, workers, track)
            digest = ascii(sorted((str(key), _digest_of(bank)) for key, bank in banks.items()))
            scored = self._still_valid(out, digest, progress.version_1)
            known = workers.gather(list(scored))
            done = set().union(*known)
            waiting = workers.share([sample for sample in self.samples if sample.name not in done])
            # Only what the first process can't read for itself is sent to it.
            unsent, failures = {name: scored[name] for name in scored.keys() - set(known[0])}, []
            for sample in track(waiting, "evaluating"):
                try:
                    unsent[sample.name] = self._score(sample, banks, digest, out)
                    records.append(progress.stem.with_suffix(".jsonl"), unsent[sample.name])
                except UnscorableError as error:
                    failures.append(str(error))
            unreadable = []
            for received, messages in workers.gather([unsent, failures]):
                scored.update(received)
                unreadable += messages
            if workers.first:
                publish(self._total(scored, banks, sorted(unreadable)))
