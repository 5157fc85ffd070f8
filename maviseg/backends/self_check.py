"""A small case that a GPU's kernels must get right before "auto" relies on them."""

import torch
from torch import Tensor

from maviseg.backends import torch as torch_backend
from maviseg.backends.interface import Backend

_TOKENS, _CHANNELS, _CONCEPTS, _NEIGHBORS = 150, 80, 5, 20


def _require_close(stage: str, found: Tensor, expected: Tensor, tolerance: float) -> None:
    error = (found.cpu().double() - expected.double()).abs().max()
    if not error <= tolerance:
        raise ArithmeticError(f"its {stage} differ from the torch backend's by {error:.2g}")


def check_against_torch(backend: Backend, device: torch.device) -> None:
    """Raises on any disagreement. Each stage gets the reference's inputs, from the CPU."""
    generator = torch.Generator().manual_seed(0)

    def random(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")

    features = random(2, _TOKENS, _CHANNELS) + random(_CHANNELS)
    prototypes, field = random(_CONCEPTS, _CHANNELS) / 8, random(_TOKENS, _CONCEPTS)

    distances, indices, similarities = torch_backend.knn(features, prototypes, _NEIGHBORS, False)
    found = backend.knn(features.to(device), prototypes.to(device), _NEIGHBORS, False)
    _require_close("distances", found[0], distances, 3e-4)
    _require_close("prototype similarities", found[2], similarities, 1e-3)
    # Near ties may swap, so indices are judged by the distances that they stand for.
    unit = torch.nn.functional.normalize(features.double().mean(0), dim=1)
    _require_close("neighbours", (1 - unit @ unit.T).gather(1, found[1].cpu()), distances, 6e-4)

    matrix = torch_backend.build_graph(distances, indices, 7)
    built = backend.build_graph(distances.to(device), indices.to(device), 7)
    for part, expected in zip(built, matrix, strict=True):
        _require_close("graph entries", part, expected, 1e-5)
    diffused = backend.diffuse(built, field.to(device), 0.9, 0.98, 3)
    _require_close(
        "diffused scores", diffused, torch_backend.diffuse(matrix, field, 0.9, 0.98, 3), 1e-4
    )
