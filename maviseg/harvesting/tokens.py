"""Harvesting prototypes from an unlabelled pool, one image at a time."""

import functools
import os
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from maviseg.backends.faults import Faults
from maviseg.backends.torch import stages as torch_backend
from maviseg.capture.capture import Capture
from maviseg.common import checks
from maviseg.common.sources import Defaults
from maviseg.core.prototypes import UNIT, PrototypeBank
from maviseg.core.vocabulary import Concepts
from maviseg.io import folders
from maviseg.segmenter import Segmenter

FRACTION, TEMPERATURE, POOL_SIZE = 0.02, 0.3, 300
# In a cautious harvest, a concept whose best tokens lead by m median margins takes
# sigmoid(m / _DOUBT) of its share. Otherwise a rare word's prototype is mostly made of photographs
# that lack the thing.
_DOUBT = 3.0


def _log_odds(logits: Tensor) -> Tensor:
    """Ranks tokens as the softmax does, but still tells apart those where it rounds to 1."""
    if logits.shape[1] == 1:
        return logits
    best, winner = logits.max(1, keepdim=True)
    rivals = logits.scatter(1, winner, -torch.inf).logsumexp(1, keepdim=True)
    log_p = logits.log_softmax(1)
    return (log_p - torch.log1p(-log_p.exp())).scatter(1, winner, best - rivals)


def harvest_settings(fraction: float, temperature: float) -> dict[str, float]:
    if not 0 < fraction <= 1:
        raise ValueError(f"fraction must be in (0, 1], not {fraction!r}")
    if not 0 < temperature < torch.inf:
        raise ValueError(f"temperature must be positive, not {temperature!r}")
    return {"fraction": float(fraction), "temperature": float(temperature)}


def bank_of_image(capture: Capture, fraction: float, temperature: float) -> PrototypeBank:
    settings = harvest_settings(fraction, temperature)
    scores, features = capture.stacks()
    faults, mean = Faults(True, torch.device("cpu")), scores.cpu().double().mean(0)
    used = torch_backend.columns_in_use(mean, faults)
    checks.require_finite("features", features)
    confidence = torch.zeros_like(mean)
    confidence[:, used] = _log_odds(torch_backend.normalise(mean, used)[:, used] / temperature)
    count = max(round(fraction * len(confidence)), 1)
    best, chosen = (each[:count] for each in confidence.sort(dim=0, descending=True, stable=True))
    # A concept that is ruled out in this image takes no tokens from it.
    counts = count * used.long()
    if Defaults.of(capture.source).cautious_harvest:
        counts = (temperature * best / _DOUBT).sigmoid().sum(0).round().long() * used
    unit = torch_backend.unit_rows(features)
    taken = (tokens[:kept] for tokens, kept in zip(chosen.T, counts.tolist(), strict=True))
    sums = torch.stack([(unit[tokens] / UNIT).round().long().sum(0) for tokens in taken]).cpu()
    return PrototypeBank(capture.concepts, sums, counts, 1, capture.source, settings)


def harvest(
    pool: Any,
    segmenter: Segmenter | None = None,
    concepts: Concepts | None = None,
    *,
    background: bool | None = None,
    fraction: float = FRACTION,
    temperature: float = TEMPERATURE,
) -> PrototypeBank:
    """Build a bank from unlabelled images, holding one at a time.

    Args:
        pool: a folder, or any iterable of images or of `Capture`s.
        segmenter: captures the images; not needed for captures.
        concepts, background: as in a call of the segmenter.
        fraction: r, the share of each image's tokens taken for each concept.
        temperature: T of the softmax over concepts that ranks them.
    """
    harvest_settings(fraction, temperature)
    items: Iterable[Any] = (
        folders.find_images([pool]) if isinstance(pool, str | os.PathLike) else pool
    )

    def bank_of(item: Any) -> PrototypeBank:
        if not isinstance(item, Capture):
            if segmenter is None:
                raise ValueError("segmenter is missing: it is needed to capture the pool's images")
            item = segmenter.capture(item, concepts, background=background)
        return bank_of_image(item, fraction, temperature)

    banks = map(bank_of, items)
    if (first := next(banks, None)) is None:
        raise ValueError("pool is empty")
    return functools.reduce(PrototypeBank.merge, banks, first)
