"""A harvest that resumes, and can fill several banks from one capture of each photograph."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from maviseg.capture.capture import capture_of
from maviseg.core.prototypes import PrototypeBank
from maviseg.harvesting.by_words import Recipe, bank_of_image, harvest_settings
from maviseg.harvesting.tallies import Tally, TallyFiles, earlier_tallies
from maviseg.pipeline.query import Query
from maviseg.runs.failures import complaint_about
from maviseg.runs.jobs import Failure, Input, Job, Runner, Task
from maviseg.runs.photographs import Photographs, digest_of, photograph_in
from maviseg.runs.progress import Settings, progress_folder
from maviseg.segmenter import Segmenter

_RECIPES = "fraction, temperature and pool size"


def choose_pool(paths: Sequence[Path], size: int) -> list[Path]:
    """A seeded sample, in which a smaller pool is the start of a larger one."""
    generator = random.Random(4)
    return [path for _, path in sorted((generator.random(), path) for path in paths)][:size]


def _comparable(settings: Settings) -> Settings:
    """A lone recipe takes the whole pool, whatever its size."""
    recipes = settings[_RECIPES]
    return {**settings, _RECIPES: recipes[0][:2] if len(recipes) == 1 else recipes}


@dataclass
class Harvesting(Job):
    """It is told the photograph's place in the pool, and gives its digest and its tally."""

    segmenter: Segmenter
    query: Query
    recipes: Sequence[Recipe]

    def __call__(self, one: Input) -> tuple[str, Tally] | Failure:
        try:
            capture = capture_of(self.segmenter.open(photograph_in(one.files[0])), self.query)
            used = np.array([one.extra < each.pool_size for each in self.recipes], np.int64)
            sums = np.zeros(
                (len(used), len(capture.concepts), capture.features.shape[-1]), np.int64
            )
            counts = np.zeros(sums.shape[:2], np.int64)
            for row in used.nonzero()[0].tolist():
                bank = bank_of_image(capture, *self.recipes[row][:2])
                sums[row], counts[row] = bank.sums.numpy(), bank.counts.numpy()
        except Exception as error:
            return Failure(complaint_about(one.files[0].name, error))
        return digest_of(one.files[0]), Tally(sums, counts, used)


def run_harvest(
    job: Harvesting, photographs: Photographs, pool: Sequence[Path], folder: Path, runner: Runner
) -> tuple[dict[Recipe, PrototypeBank], list[str]]:
    """The banks, and a message for each of the pool's photographs that failed."""
    model, recipes = job.segmenter.model, job.recipes
    vocabulary = job.query.vocabularies(model)[0]
    settings = [harvest_settings(r.fraction, r.temperature) for r in recipes]
    described = {"source": model.source, "concepts": vocabulary.words, _RECIPES: recipes}
    total, failures, waiting = None, list[str](), set(range(len(pool)))
    with (
        progress_folder(folder, described, _comparable) as progress,
        runner.counting("harvesting", len(pool)) as advance,
    ):
        trusted = progress.version_1.trusts_tallies(pool)
        stamps = map(photographs.stamp, pool)
        for tally, places in earlier_tallies(folder, stamps, recipes, trusted):
            total = tally.plus(total)
            waiting.difference_update(places)
            advance(len(places))
        kept = TallyFiles(progress.stem, len(pool))
        for place, result in runner.map(job, (Task(n, (pool[n],), n) for n in sorted(waiting))):
            if isinstance(result, Failure):
                failures.append(result.message)
            else:
                kept.keep(place, photographs.listed.get(pool[place], result[0]), result[1])
                total = result[1].plus(total)
            advance(1)
        kept.save()
    if total is None or not total.images.all():
        raise ValueError(f"no image of the pool could be read; the first: {min(failures)}")
    (sums, counts), images = map(torch.from_numpy, total[:2]), total.images.tolist()
    banks = {
        recipe: PrototypeBank(
            vocabulary.words,
            sums[n],
            counts[n],
            images[n],
            model.source,
            settings[n],
            vocabulary.classes,
        )
        for n, recipe in enumerate(recipes)
    }
    return banks, sorted(failures)
