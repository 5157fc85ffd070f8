"""Small cases that a GPU's kernels must get right before "auto" relies on them.

The right answers are computed on the CPU, and any product among them in float64, so that torch's
matmul precision makes no difference.
"""

import torch
from torch import Tensor

from maviseg.backends import torch as torch_backend
from maviseg.backends.edge_filter import relative_scores
from maviseg.backends.faults import Faults
from maviseg.backends.interface import Backend

_CHANNELS, _CONCEPTS = 512, 5
_UNCHECKED = Faults(False, torch.device("cpu"))


def _require_close(stage: str, found: Tensor, expected: Tensor, tolerance: float) -> None:
    error = (found.cpu().double() - expected.double()).abs().max()
    if not error <= tolerance:
        raise ArithmeticError(f"its {stage} are wrong by {error:.2g}")


def _random(*shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")


def _distances(features: Tensor) -> tuple[Tensor, Tensor]:
    unit = torch.nn.functional.normalize(features.double(), dim=1)
    return unit, (1 - unit @ unit.T).fill_diagonal_(torch.inf)


def check_search(backend: Backend, device: torch.device, dtype: torch.dtype, width: int) -> None:
    """Raises unless `knn` is right for features of this dtype, with lists of this width."""
    tokens, neighbors = width + 22, width // 2
    features = (_random(tokens, _CHANNELS) + _random(_CHANNELS)).to(dtype)
    features[-1] = features[0]
    prototypes = _random(_CONCEPTS, _CHANNELS) / 32
    inputs = features[None, None].to(device), prototypes.to(device), neighbors
    distances, indices, similarities = (x[0] for x in backend.knn(*inputs, Faults(False, device)))
    unit, matrix = _distances(features)
    expected = matrix.topk(neighbors, largest=False).values
    _require_close("distances", distances, expected, 3e-4)
    _require_close("distances between duplicates", distances[0, 0], expected[0, 0], 1e-6)
    _require_close("prototype similarities", similarities, unit @ prototypes.double().T, 1e-3)
    # Near ties may swap, so indices are judged by the distances that they stand for.
    _require_close("neighbours", matrix.gather(1, indices.cpu()), expected, 6e-4)


def check_other_stages(backend: Backend, device: torch.device) -> None:
    """Raises on any disagreement with the torch backend. Each stage gets that backend's inputs."""
    faults, prototypes = Faults(False, device), _random(_CONCEPTS, 9)
    inputs = _random(1, 2, 150, _CONCEPTS), _random(1, 150, _CONCEPTS), prototypes
    field = torch_backend.fuse_scores(*inputs, 0.5, _UNCHECKED)
    scores, similarities, bank = (array.to(device) for array in inputs)
    _require_close(
        "fused scores", backend.fuse_scores(scores, similarities, bank, 0.5, faults), field, 1e-4
    )

    distances, indices = _distances(_random(150, 9))[1][None].float().topk(20, largest=False)
    matrix = torch_backend.build_graph(distances, indices, 7)
    built = backend.build_graph(distances.to(device), indices.to(device), 7)
    for part, expected in zip(built, matrix, strict=True):
        _require_close("graph entries", part, expected, 1e-5)
    diffused = backend.diffuse(built, field.to(device), 0.9, 0.98, 5, faults)
    expected = torch_backend.diffuse(matrix, field, 0.9, 0.98, 5, _UNCHECKED)
    _require_close("diffused scores", diffused, expected, 1e-4)

    planes, wins = relative_scores(_random(_CONCEPTS, 4, 5), _UNCHECKED)
    pixels, sizes = (128 + 20 * _random(30, 40, 3)).byte(), ((30, 40), (15, 20))
    for guide in (pixels, None):
        on_device = guide if guide is None else guide.to(device)
        labels = backend.upsample_labels(planes.to(device), wins.to(device), on_device, *sizes)
        wrong = labels.cpu() != torch_backend.upsample_labels(planes, wins, guide, *sizes)
        _require_close("labels", wrong.float().mean(), torch.tensor(0), 0.005)
