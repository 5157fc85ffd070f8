"""Segmenting many photographs into a folder: which need it, and putting their files in place."""

import contextlib
import itertools
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from maviseg.capture.capture import Capture
from maviseg.io import provenance, remote
from maviseg.runs.failures import complaint_about
from maviseg.runs.jobs import Failure, Runner, Task
from maviseg.runs.kept_captures import KeptCaptures
from maviseg.runs.mask_folder import MaskFolder
from maviseg.runs.outputs import Outputs
from maviseg.runs.photographs import Photographs
from maviseg.runs.segmenting import Capturing, Order, Segmenting, with_recipe


@dataclass
class Outcome:
    """Of how many photographs each thing is true."""

    photographs: Counter[str] = field(default_factory=Counter)  # segmented, skipped, kept, failed
    classes: Counter[str] = field(default_factory=Counter)  # that they hold this class
    kept: list[str] = field(default_factory=list)  # the files that people had changed


@dataclass
class Batch:
    photographs: Photographs
    folder: MaskFolder
    runner: Runner
    report: Callable[[str], None]
    save_captures: bool
    skip_done: bool
    kept: KeptCaptures | None = None
    outcome: Outcome = field(default_factory=Outcome)

    def captures(self, job: Segmenting, pool: Sequence[Path]) -> Iterator[Capture]:
        """In any order. They are kept, so that no model runs on those photographs again."""
        assert self.kept is not None
        keys = [with_recipe(self.photographs.stamp(path), job.capture_recipe) for path in pool]
        with self.runner.counting("harvesting", len(pool)) as advance:
            tasks = []
            for number, (path, key) in enumerate(zip(pool, keys, strict=True)):
                if key and (capture := self.kept.recall(path, key)):
                    yield capture
                    advance(1)
                else:
                    tasks.append(Task(number, (path,)))
            for number, result in self.runner.map(Capturing(job.segmenter, job.query), tasks):
                if isinstance(result, Failure):
                    warnings.warn(f"not learning from {result.message}", stacklevel=1)
                elif result and (key := keys[number]):
                    self.kept.keep(pool[number], key, result)
                    yield result
                advance(1)

    def _keep(self, path: Path, work: Path | None) -> None:
        self.outcome.photographs["kept"] += 1
        self.outcome.kept.append(str(work))
        if not remote.is_remote(path) and self.folder.is_of_another_picture(path):
            warnings.warn(
                f"{work} is your work on the picture that {path} used to be, "
                "so it is kept, but not exported. Move it away, or pass --overwrite",
                stacklevel=1,
            )

    def _is_done(self, job: Segmenting, path: Path) -> bool:
        """Only a photograph that has a mask is read for it."""
        if not (self.skip_done and self.folder.file_of(path).exists()):
            return False
        key = with_recipe(self.photographs.stamp(path), job.recipe)
        return self.folder.is_done(path, key, job.weights)

    def _task(self, job: Segmenting, number: int, path: Path) -> Task | None:
        if work := self.folder.persons_work(path):
            self._keep(path, work)
        elif self._is_done(job, path):
            self.outcome.photographs["skipped"] += 1
            self.outcome.classes.update(self.folder.classes_found(path))
        else:
            # A capture from an earlier run is renewed, so that it still goes with the mask.
            renewed = self.folder.holds(path, provenance.CAPTURE)
            order = Order(self.photographs.listed.get(path), self.save_captures or renewed)
            capture = self.kept.paths.get(path) if self.kept else None
            return Task(number, (path, capture) if capture else (path,), order)
        return None

    def _write(self, path: Path, outputs: Outputs) -> None:
        if self.folder.write(path, outputs):
            self.outcome.photographs["segmented"] += 1
            labels = outputs.labels
            self.outcome.classes.update(itertools.compress(labels["labels"], labels["pixels"]))
        else:
            self._keep(path, self.folder.persons_work(path))

    def _fail(self, message: str) -> None:
        self.outcome.photographs["failed"] += 1
        self.report(message)

    @contextlib.contextmanager
    def _blaming(self, path: Path) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._fail(complaint_about(remote.name_of(path), error))

    def _tasks(self, job: Segmenting, advance: Callable[[int], None]) -> Iterator[Task]:
        for number, path in enumerate(self.photographs.paths):
            task = None
            with self._blaming(path):
                task = self._task(job, number, path)
            if task:
                yield task
            else:
                advance(1)

    def run(self, job: Segmenting) -> Outcome:
        paths = self.photographs.paths
        with self.runner.counting("segmenting", len(paths)) as advance:
            for number, result in self.runner.map(job, self._tasks(job, advance)):
                if isinstance(result, Failure):
                    self._fail(result.message)
                else:
                    with self._blaming(paths[number]):
                        self._write(paths[number], result)
                advance(1)
        return self.outcome
