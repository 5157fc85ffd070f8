"""A resumable, distributed harvest, which can fill several banks from one capture of each image."""

import base64
import random
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import safetensors.torch
import torch
from torch import Tensor

from maviseg import jobs
from maviseg.capture.capturer import Capturer
from maviseg.harvesting.tokens import bank_of_image, harvest_settings
from maviseg.io import files, images, ownership
from maviseg.prototypes import PrototypeBank

# "done" marks the pool's images, and "digests" holds their contents' (format version 2 on).
# "sums", "counts" and "images" have a leading axis of recipes.
Tally = dict[str, Tensor]
# A sum can't be undone, so an image that changes costs the others in its file too.
_IMAGES_A_FILE = 32


class Recipe(NamedTuple):
    fraction: float
    temperature: float
    pool_size: int  # how many of the pool's first images to use


def choose_pool(paths: Sequence[Path], size: int) -> list[Path]:
    """A seeded sample, in which a smaller pool is the start of a larger one."""
    generator = random.Random(4)
    return [path for _, path in sorted((generator.random(), path) for path in paths)][:size]


def version_1_digest(paths: Sequence[Path]) -> str:
    """Of names and sizes, which is all that progress in that format knows of its images."""
    listing = [(path.name, path.stat().st_size if path.exists() else None) for path in paths]
    return ownership.digest_of(ascii(listing).encode())


def _content_digests(pool: Sequence[Path]) -> Tensor:
    def digest(path: Path) -> int:
        try:
            return int(ownership.digest_of(path), 16) >> 1
        except OSError:
            return 0

    return torch.tensor([digest(path) for path in pool])


def _valid_tallies(folder: Path, digests: Tensor, trust_version_1: bool) -> dict[str, list[int]]:
    """The images in each file, unless one of them has changed since."""
    found = {}
    for path in folder.glob("*.safetensors"):
        tally = _read_tally(path)
        done = tally["done"]
        if "digests" not in tally:
            valid = trust_version_1
        else:
            valid = done.shape == digests.shape and torch.equal(tally["digests"], digests * done)
        if valid:
            found[path.name] = done.nonzero()[:, 0].tolist()
    return found


def _read_tally(path: Path) -> Tally:
    with files.open_tensors(path, "harvest", jobs.PROGRESS_VERSION) as (tensors, _):
        return tensors


def _add(total: Tally | None, tally: Tally) -> Tally:
    return (
        tally
        if total is None
        else {key: total[key] + tally[key] for key in total.keys() & tally.keys()}
    )


def _gather_total(
    folder: Path, digests: Tensor, trust_version_1: bool, workers: jobs.Workers
) -> Tally | None:
    """The sum of every attempt's tallies. Where processes see the same file, the first sends it.

    An attempt that couldn't see another's disk may have repeated its images. Of files that overlap,
    the largest counts.
    """
    workers.gather(None)  # all have finished writing
    listings = workers.gather(_valid_tallies(folder, digests, trust_version_1))
    offered = [
        (-len(done), name, rank, done)
        for rank, each in enumerate(listings)
        for name, done in each.items()
    ]
    counted: set[int] = set()
    total: Tally | None = None
    for _, name, rank, done in sorted(offered):
        if counted.isdisjoint(done):
            counted.update(done)
            if rank == workers.rank:
                total = _add(total, _read_tally(folder / name))
    if workers.count == 1:
        return total
    sent = workers.gather(total and base64.b64encode(safetensors.torch.save(total)).decode())
    total = None
    for text in filter(None, sent):
        total = _add(total, safetensors.torch.load(base64.b64decode(text)))
    return total


def run_harvest(
    capturer: Capturer,
    concepts: Sequence[str],
    pool: Sequence[Path],
    recipes: Sequence[Recipe],
    folder: Path,
    workers: jobs.Workers,
    track: jobs.Tracker = jobs.untracked,
) -> tuple[dict[Recipe, PrototypeBank], list[str]]:
    """The banks, and a message for each image that could not be read."""
    capturer.prepare(concepts)
    bank_settings = [harvest_settings(r.fraction, r.temperature) for r in recipes]
    settings = {
        "source": capturer.source,
        "concepts": concepts,
        "fraction, temperature and pool size": recipes,
    }
    failures, digests = [], _content_digests(pool)
    with jobs.progress_folder(folder, settings, workers) as progress:
        trusted = progress.version_1.get("pool") == version_1_digest(pool)
        earlier, own, file = _gather_total(folder, digests, trusted, workers), None, 0
        waiting = [i for i in range(len(pool)) if earlier is None or not earlier["done"][i]]
        for index in track(workers.share(waiting), "harvesting"):
            try:
                image = images.read_image(pool[index])
            except images.UnreadableImageError as error:
                failures.append(str(error))
                continue
            capture = capturer(image, concepts)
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
        total = _gather_total(folder, digests, trusted, workers)
    failures = [message for messages in workers.gather(failures) for message in messages]
    if total is None:
        raise ValueError(f"no image of the pool could be read; the first: {failures[0]}")
    return {
        recipe: PrototypeBank(
            tuple(concepts),
            total["sums"][i],
            total["counts"][i],
            int(total["images"][i]),
            capturer.source,
            bank_settings[i],
        )
        for i, recipe in enumerate(recipes)
    }, failures
