"""Whether a model runs in integers by default: if it is known to bear them, and they pay here."""

import functools
import time
from dataclasses import replace

import torch

from maviseg.backends import choice
from maviseg.common.errors import BackendUnavailableError
from maviseg.models import layers
from maviseg.models.loading.placement import INTEGERS, Placement, chosen_cpu_dtype
from maviseg.models.notes import noted

# The signs in their weights' fingerprints. bench/precision.py shows that their masks hold.
MEASURED = {
    "acda902923e45190": "SigLIP 2 base",
    "f12d4c27f58918ad": "DINOv2 small",
    "cb149282b8582876": "OWL-ViT base",
    "ba873008dec386a3": "SAM 2.1 tiny",
}
_WITH_BYTES = "avx512", "amx"  # the instruction sets that multiply bytes at speed
_LEAST_GAIN = 1.1
_MOST_ERROR = {torch.int8: 0.03, torch.int16: 0.002}
_WIDTH, _ROUNDS = 768, 5


def _trial_mlp(place: Placement, width: int) -> tuple[layers.Mlp, torch.Tensor]:
    normal = functools.partial(
        torch.randn, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu"
    )
    first, second = ((normal(width, width) / width**0.5, normal(width) / 4) for _ in range(2))
    norm = torch.nn.LayerNorm(width, device="cpu", dtype=place.dtype)
    return layers.Mlp(norm, first, "gelu", second, place), normal(1, width, width).to(place.dtype)


def _is_right(place: Placement) -> bool:
    def result(place: Placement) -> torch.Tensor:
        mlp, states = _trial_mlp(place, 3 * 40)  # which fills no tile
        return layers.Attention(2, place)(mlp(states) - states)

    found, expected = (
        result(place),
        result(replace(place, dtype=torch.float64, storage=torch.float64)),
    )
    return bool((found - expected).norm() < _MOST_ERROR[place.storage] * expected.norm())


def _is_quicker(place: Placement, usual: Placement) -> bool:
    sides, best = [_trial_mlp(each, _WIDTH) for each in (place, usual)], [float("inf")] * 2
    for _ in range(_ROUNDS):
        for side, (mlp, states) in enumerate(sides):
            start = time.perf_counter()
            mlp(states)
            best[side] = min(best[side], time.perf_counter() - start)
    return _LEAST_GAIN * best[0] < best[1]


@functools.cache
@torch.no_grad()
def _tried(instruction_set: str, usual: Placement) -> Placement:
    """The race's outcome is kept, so that a close one doesn't change the masks from run to run."""
    place = usual.in_integers(torch.int8 if instruction_set in _WITH_BYTES else torch.int16)
    if not _is_right(place):
        return usual
    key = instruction_set, usual.dtype, torch.__version__
    winner = noted("precision", key, lambda: "integers" if _is_quicker(place, usual) else "floats")
    return place if winner == "integers" else usual


def for_measured(usual: Placement) -> Placement:
    """What the models in MEASURED get in place of a CPU's usual precision."""
    if (chosen := chosen_cpu_dtype()) is not None:
        return usual.in_integers(chosen) if chosen in INTEGERS else usual
    try:
        instruction_set = choice.load("cpu").instruction_set()  # type: ignore[attr-defined]
    except BackendUnavailableError:
        return usual
    return _tried(instruction_set, usual)


def for_weights(place: Placement, fingerprint: str) -> Placement:
    measured = fingerprint.partition("-")[0] in MEASURED
    return (
        for_measured(place) if measured and place.is_usual and place.device.type == "cpu" else place
    )
