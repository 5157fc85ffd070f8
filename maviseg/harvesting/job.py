"""A resumable, distributed harvest, which can fill several banks from one capture of each image."""

import base64
import hashlib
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
from maviseg.io import files, images
from maviseg.prototypes import PrototypeBank

# "done" marks the pool's images; "sums", "counts" and "images" have a leading axis of recipes.
Tally = dict[str, Tensor]


class Recipe(NamedTuple):
    fraction: float
    temperature: float
    pool_size: int  # how many of the pool's first images to use


def choose_pool(paths: Sequence[Path], size: int) -> list[Path]:
    """A seeded sample, in which a smaller pool is the start of a larger one."""
    generator = random.Random(4)
    return [path for _, path in sorted((generator.random(), path) for path in paths)][:size]


def digest_of_files(paths: Sequence[Path]) -> str:
    """By name and size, so that a folder may move between attempts."""
    listing = [(path.name, path.stat().st_size if path.exists() else None) for path in paths]
    return hashlib.sha256(ascii(listing).encode()).hexdigest()[:16]


def _read_tally(path: Path) -> Tally:
    with files.open_tensors(path, "harvest", jobs.PROGRESS_VERSION) as (tensors, _):
        return tensors


def _gather_total(folder: Path, workers: jobs.Workers) -> Tally | None:
    """The sum of every attempt's tally. Where processes see the same file, the first sends it."""
    workers.gather(None)  # all have finished writing
    listings = workers.gather(sorted(path.name for path in folder.glob("*.safetensors")))
    own = set(listings[workers.rank]).difference(*listings[: workers.rank])
    total: Tally | None = None
    for name in own:
        total = _add(total, _read_tally(folder / name), folder)
    if workers.count == 1:
        return total
    sent = workers.gather(total and base64.b64encode(safetensors.torch.save(total)).decode())
    total = None
    for text in filter(None, sent):
        total = _add(total, safetensors.torch.load(base64.b64decode(text)), folder)
    return total


def _add(total: Tally | None, tally: Tally, folder: Path) -> Tally:
    if total is None:
        return tally
    if (total["done"] & tally["done"]).any():
        raise ValueError(f"{folder} counts an image twice; delete it to start again")
    return {key: total[key] + tally[key] for key in total}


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
    capturer.check_concepts(concepts)
    bank_settings = [harvest_settings(r.fraction, r.temperature) for r in recipes]
    settings = {
        "source": capturer.source,
        "concepts": concepts,
        "fraction, temperature and pool size": recipes,
        "pool": digest_of_files(pool),
    }
    failures = []
    with jobs.progress_folder(folder, settings, workers) as stem:
        earlier, own = _gather_total(folder, workers), None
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
            own = _add(own, tally, folder)
            files.save_tensors(
                stem.with_suffix(".safetensors"), "harvest", jobs.PROGRESS_VERSION, own
            )
        total = _gather_total(folder, workers)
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
