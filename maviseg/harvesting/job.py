"""A resumable, distributed harvest, which can fill several banks from one capture of each image."""

import base64
import functools
import random
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from maviseg.capture.capture import Capture, capture_of
from maviseg.core.prototypes import PrototypeBank
from maviseg.harvesting.by_words import Banks, Recipe, added, harvest_by_words, harvest_settings
from maviseg.io import files, images
from maviseg.pipeline.query import Query
from maviseg.runs import jobs
from maviseg.runs.failures import complaint_about
from maviseg.segmenter import Segmenter

# "done" marks the pool's images, and "digests" holds their contents' (format version 2 on).
# "sums", "counts" and "images" have a leading axis of recipes.
Tally = dict[str, Tensor]
# A sum can't be undone, so an image that changes costs the others in its file too.
_IMAGES_A_FILE = 32
_RECIPES = "fraction, temperature and pool size"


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


def _earlier_tallies(
    folder: Path, pool: _Pool, trust_version_1: bool, workers: jobs.Workers
) -> tuple[list[Path], set[int]]:
    """Those that this process is to add up, and the images in every process's.

    Where processes see the same file, the first takes it. An attempt that couldn't see another's
    disk may have repeated its images. Of files that overlap, the largest counts.
    """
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
    own, counted = [], set[int]()
    for _, name, rank, done in sorted(offered):
        if counted.isdisjoint(done):
            counted.update(done)
            own += [folder / name] * (rank == workers.rank)
    return own, counted


class _Tallies:
    """Writes this process's progress, after every image."""

    def __init__(self, stem: Path, digests: Sequence[int], recipes: Sequence[Recipe]) -> None:
        self._stem, self._digests, self._recipes = stem, torch.tensor(digests), recipes
        self._own: Tally = {}
        self._images = 0

    def keep(self, place: int, banks: Banks) -> None:
        done, some = torch.arange(len(self._digests)) == place, next(iter(banks.values()))
        used = torch.tensor([int(recipe in banks) for recipe in self._recipes])
        listed = [banks.get(recipe, some) for recipe in self._recipes]
        tally = {
            "done": done,
            "digests": self._digests * done,
            "sums": torch.stack([bank.sums for bank in listed]) * used[:, None, None],
            "counts": torch.stack([bank.counts for bank in listed]) * used[:, None],
            "images": used,
        }
        file, earlier = divmod(self._images, _IMAGES_A_FILE)
        self._own = {key: tally[key] + self._own[key] for key in tally} if earlier else tally
        path = f"{self._stem}-{file}.safetensors"
        files.save_tensors(path, "harvest", jobs.PROGRESS_VERSION, self._own)
        self._images += 1


def gathered(own: Banks, workers: jobs.Workers) -> Banks:
    """The sum of every process's."""
    if workers.count == 1:
        return own
    sent = []
    for recipe, bank in own.items():
        tensors = safetensors.torch.save({"sums": bank.sums, "counts": bank.counts})
        names = "concepts", "images", "source", "settings", "classes"
        fields = {name: getattr(bank, name) for name in names}
        sent.append([recipe, fields, base64.b64encode(tensors).decode()])
    received = (
        {Recipe(*recipe): PrototypeBank(**fields | safetensors.torch.load(base64.b64decode(text)))}
        for each in workers.gather(sent)
        for recipe, fields, text in each
    )
    return functools.reduce(added, received, {})


def run_harvest(
    segmenter: Segmenter,
    query: Query,
    pool: Sequence[Path],
    recipes: Sequence[Recipe],
    folder: Path,
    workers: jobs.Workers,
    track: jobs.Tracker = jobs.untracked,
) -> tuple[Banks, list[str]]:
    """The banks, and a message for each image that failed."""
    model, vocabulary = segmenter.model, query.vocabularies(segmenter.model)[0]
    model.encode_words(concepts := vocabulary.words)
    settings = [harvest_settings(r.fraction, r.temperature) for r in recipes]
    failures, contents = list[str](), _Pool(pool, recipes)

    def capture(path: Path) -> Capture:
        return capture_of(segmenter.open(images.read_photograph(path)), query)

    def failed(path: Path, error: Exception) -> None:
        failures.append(complaint_about(path, error))

    def banks_in(path: Path) -> Banks:
        tally = _read_tally(path)
        rows = zip(tally["sums"], tally["counts"], tally["images"].tolist(), strict=True)
        return {
            recipe: PrototypeBank(concepts, *row, model.source, each, vocabulary.classes)
            for recipe, row, each in zip(recipes, rows, settings, strict=True)
        }

    described = {"source": model.source, "concepts": concepts, _RECIPES: recipes}
    with jobs.progress_folder(folder, described, workers, _comparable) as progress:
        trusted = progress.version_1.trusts_tallies(pool)
        earlier, done = _earlier_tallies(folder, contents, trusted, workers)
        waiting = workers.share([each for each in enumerate(pool) if each[0] not in done])
        keep = _Tallies(progress.stem, contents.digests, recipes).keep
        new = harvest_by_words(track(waiting, "harvesting"), capture, recipes, failed, keep)
        total = gathered(functools.reduce(added, map(banks_in, earlier), new), workers)
    failures = [message for messages in workers.gather(failures) for message in messages]
    if len(total) < len(recipes):
        raise ValueError(f"no image of the pool could be read; the first: {failures[0]}")
    return total, failures
