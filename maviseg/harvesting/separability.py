"""How distinct a bank's prototypes are, by the paper's two statistics."""

from typing import NamedTuple

import torch

from maviseg.core.prototypes import PrototypeBank


class Separability(NamedTuple):
    mean_cosine: float | None  # between distinct prototypes; None if there is only one
    effective_rank: float  # (Σσ)² / Σσ² of the unit rows' singular values
    closest: list[tuple[str, str, float]]
    cosines: torch.Tensor  # K×K
    singular_values: torch.Tensor


def separability(bank: PrototypeBank, pairs: int = 5) -> Separability:
    unit = torch.nn.functional.normalize(bank.prototypes.double(), dim=1)
    singular = torch.linalg.svdvals(unit)
    rank = float(singular.sum().square() / singular.square().sum().clamp(min=1e-300))
    first, second = torch.triu_indices(len(unit), len(unit), 1)
    cosines = (unit @ unit.T)[first, second]
    closest = [
        (bank.concepts[first[i]], bank.concepts[second[i]], float(cosines[i]))
        for i in cosines.argsort(descending=True, stable=True)[:pairs]
    ]
    return Separability(
        float(cosines.mean()) if len(cosines) else None, rank, closest, unit @ unit.T, singular
    )
