"""Harvesting prototypes from an unlabelled pool, one image at a time."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from maviseg.backends.faults import Faults
from maviseg.backends.torch import stages as torch_backend
from maviseg.capture.capture import Capture
from maviseg.common import checks
from maviseg.common.defaults import FRACTION, TEMPERATURE, Defaults
from maviseg.core.prototypes import PrototypeBank, integer_sum

# In a cautious harvest, a concept whose best tokens lead by m median margins takes
# sigmoid(m / _DOUBT) of its share. Otherwise a rare word's prototype is mostly made of photographs
# that lack the thing.
_DOUBT = 3.0


class Recipe(NamedTuple):
    fraction: float = FRACTION
    temperature: float = TEMPERATURE
    pool_size: float = torch.inf  # how many of the pool's first images to use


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
    sums = torch.stack([integer_sum(unit[tokens]) for tokens in taken])
    return PrototypeBank(
        capture.concepts, sums, counts, 1, capture.source, settings, capture.classes
    )


def harvest_by_words(captures: Iterable[Capture], recipe: Recipe) -> PrototypeBank | None:
    """It holds one at a time. Merging is exact, so their order doesn't matter."""
    total = None
    for capture in captures:
        bank = bank_of_image(capture, recipe.fraction, recipe.temperature)
        total = total.merge(bank) if total else bank
    return total
