"""A resumable, distributed harvest, which can fill several banks from one capture of each image."""

import base64
import random
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from maviseg.capture.capturer import Capturer
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.vocabulary import Vocabulary
from maviseg.harvesting.tokens import bank_of_image, harvest_settings
from maviseg.io import files, images
from maviseg.runs import jobs
from maviseg.runs.failures import complaint_about

# "done" marks the pool's images, and "digests" holds their contents' (format version 2 on).
# "sums", "counts" and "images" have a leading axis of recipes.
Tally = dict[str, Tensor]
# A sum can't be undone, so an image that changes costs the others in its file too.
_IMAGES_A_FILE = 32
_RECIPES = "fraction, temperature and pool size"


class Recipe(NamedTuple):
    fraction: float
    temperature: float
    pool_size: int  # how many of the pool's first images to use


def choose_pool(paths: Sequence[Path], size: int) -> list[Path]:
    """A seeded sample, in which a smaller pool is the start of a larger one."""
    generator = random.Random(4)
    return [path for _, path in sorted((generator.random(), path) for path in paths)][:size]


def _content_digest(path: Path) -> int:
    try:
        return int(files.digest_of(path), 16) >> 1
    except OSError:
        return 0


def _comparable(settings: jobs.Settings) -> jobs.Settings:
    """A lone recipe takes the whole pool, whatever its size."""
    recipes = settings[_RECIPES]
    return {**settings, _RECIPES: recipes[0][:2] if len(recipes) == 1 else recipes}


class _Pool:
    """Finds a tally's images by their content, so that others may come and go between attempts."""

    def __init__(self, paths: Sequence[Path], recipes: Sequence[Recipe]) -> None:
        self.digests = [_content_digest(path) for path in paths]
        self._sizes = [recipe.pool_size for recipe in recipes] if len(recipes) > 1 else []
        self._places = defaultdict(list)
        for index, digest in enumerate(self.digests):
            self._places[self._key(index, digest)].append(index)

    def _key(self, index: int, digest: int) -> tuple[int, ...]:
        """An image can stand for another if it is the same, and in the same recipes."""
        return digest, *(index < size for size in self._sizes)

    def places_of(self, tally: Tally, trust_version_1: bool) -> list[int]:
        """Where its images are now. Empty if one of them has changed or gone."""
        done = tally["done"].nonzero()[:, 0].tolist()
        if "digests" not in tally:
            return done if trust_version_1 else []
        found: list[int] = []
        for index in done:
            places = self._places[self._key(index, int(tally["digests"][index]))]
            if not (free := [place for place in places if place not in found]):
                return []
            found.append(index if index in free else free[0])
        return found


def _read_tally(path: Path) -> Tally:
    with files.open_tensors(path, "harvest", jobs.PROGRESS_VERSION) as (tensors, _):
        return tensors


def _add(total: Tally | None, tally: Tally) -> Tally:
    return tally if total is None else {key: total[key] + tally[key] for key in total}


def _gather_total(
    folder: Path, pool: _Pool, trust_version_1: bool, workers: jobs.Workers
) -> tuple[Tally | None, set[int]]:
    """The sum of every attempt's tallies, and the images in it.

    Where processes see the same file, the first sends it. An attempt that couldn't see another's
    disk may have repeated its images. Of files that overlap, the largest counts.
    """
    workers.gather(None)  # all have finished writing
    listings = workers.gather(
        {
            path.name: pool.places_of(_read_tally(path), trust_version_1)
            for path in folder.glob("*.safetensors")
        }
    )
    offered = [
        (-len(done), name, rank, done)
        for rank, each in enumerate(listings)
        for name, done in each.items()
        if done
    ]
    counted: set[int] = set()
    total: Tally | None = None
    for _, name, rank, done in sorted(offered):
        if counted.isdisjoint(done):
            counted.update(done)
            if rank == workers.rank:
                tally = _read_tally(folder / name)
                total = _add(total, {key: tally[key] for key in ("sums", "counts", "images")})
    if workers.count == 1:
        return total, counted
    sent = workers.gather(total and base64.b64encode(safetensors.torch.save(total)).decode())
    total = None
    for text in filter(None, sent):
        total = _add(total, safetensors.torch.load(base64.b64decode(text)))
    return total, counted


def run_harvest(
    capturer: Capturer,
    vocabulary: Vocabulary,
    pool: Sequence[Path],
    recipes: Sequence[Recipe],
    folder: Path,
    workers: jobs.Workers,
    track: jobs.Tracker = jobs.untracked,
) -> tuple[dict[Recipe, PrototypeBank], list[str]]:
    """The banks, and a message for each image that failed."""
    capturer.encode_words(concepts := vocabulary.words)
    bank_settings = [harvest_settings(r.fraction, r.temperature) for r in recipes]
    settings = {
        "source": capturer.source,
        "concepts": concepts,
        _RECIPES: recipes,
    }
    failures, contents = [], _Pool(pool, recipes)
    digests = torch.tensor(contents.digests)
    with jobs.progress_folder(folder, settings, workers, _comparable) as progress:
        trusted = progress.version_1.trusts_tallies(pool)
        done, own, file = _gather_total(folder, contents, trusted, workers)[1], None, 0
        waiting = [index for index in range(len(pool)) if index not in done]
        for index in track(workers.share(waiting), "harvesting"):
            try:
                capture = capturer(images.read_image(pool[index]), vocabulary)
            except Exception as error:
                failures.append(complaint_about(pool[index], error))
                continue
            banks = [bank_of_image(capture, r.fraction, r.temperature) for r in recipes]
            used = torch.tensor([int(index < r.pool_size) for r in recipes])
            tally = {
                "done": torch.arange(len(pool)) == index,
                "sums": torch.stack([bank.sums for bank in banks]) * used[:, None, None],
                "counts": torch.stack([bank.counts for bank in banks]) * used[:, None],
                "images": used,
            }
            own = _add(own, tally | {"digests": digests * tally["done"]})
            path = Path(f"{progress.stem}-{file}.safetensors")
            files.save_tensors(path, "harvest", jobs.PROGRESS_VERSION, own)
            if own["done"].sum() == _IMAGES_A_FILE:
                own, file = None, file + 1
        total = _gather_total(folder, contents, trusted, workers)[0]
    failures = [message for messages in workers.gather(failures) for message in messages]
    if total is None:
        raise ValueError(f"no image of the pool could be read; the first: {failures[0]}")
    return {
        recipe: PrototypeBank(
            concepts,
            total["sums"][i],
            total["counts"][i],
            int(total["images"][i]),
            capturer.source,
            bank_settings[i],
            vocabulary.classes,
        )
        for i, recipe in enumerate(recipes)
    }, failures
