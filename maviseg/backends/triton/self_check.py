"""Small cases that a GPU's kernels must get right before "auto" relies on them.

There is one for each stage. Its last arguments say what kind of input it stands for, and it
launches just the compiled kernels that such input does. The right answers are computed on the CPU,
and any product among them in float64, so that torch's matmul precision makes no difference.
"""

import torch
from torch import Tensor

from maviseg.backends.faults import Faults
from maviseg.backends.interface import Backend
from maviseg.backends.sampling import plan_readout
from maviseg.backends.torch import stages as torch_backend
from maviseg.backends.triton.layouts import Layout

_TOKENS, _CONCEPTS = 150, 5
_CHANNELS_OF_KIND = {1: 1, 2: 500, 16: 512}
_UNCHECKED = Faults(False, torch.device("cpu"))


def _require_close(what: str, found: Tensor, expected: Tensor | float, tolerance: float) -> None:
    errors = (found.cpu().double() - expected).abs()
    if not (errors <= tolerance).all():
        raise ArithmeticError(f"its {what} are wrong by {errors.max():.2g}")


def _random(*shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")


def _distances(features: Tensor) -> tuple[Tensor, Tensor]:
    unit = torch.nn.functional.normalize(features.double(), dim=1)
    return unit, (1 - unit @ unit.T).fill_diagonal_(torch.inf)


def _neighbor_lists() -> tuple[Tensor, ...]:
    return _distances(_random(_TOKENS, 9))[1][None].float().topk(20, largest=False)


def knn(
    backend: Backend,
    device: torch.device,
    layout: Layout,
    steps: int,
    channel_kind: int,
    bank: Layout | None,
    width: int,
) -> None:
    """`width` is that of the search's lists, or 0 if no neighbours are wanted."""
    tokens, neighbors, channels = width + 22, width // 2, _CHANNELS_OF_KIND[channel_kind]
    # A lone image's stride counts as 0, which is a multiple of 16.
    batch = 2 if layout.stride_kinds and layout.stride_kinds[0] != 16 else 1
    values = _random(batch, steps, tokens, channels) + _random(channels)
    values[..., -1, :] = values[..., 0, :]
    features = layout.arrange(values, device)
    prototypes = bank.arrange(_random(_CONCEPTS, channels) / 32, device) if bank else None
    results = backend.knn(features, prototypes, neighbors, Faults(False, device))
    distances, indices, similarities = (each[-1].cpu() for each in results)

    unit, matrix = _distances(features[-1].cpu().double().mean(0))
    expected = matrix.topk(neighbors, largest=False).values
    rounding = 3e-4 if channels > 1 else 8e-3  # float16's, which one channel can't average out
    _require_close("distances", distances, expected, rounding)
    _require_close("distances between duplicates", distances[expected < 1e-12], 0, 1e-6)
    # Near ties may swap, so indices are judged by the distances that they stand for.
    _require_close("neighbours", matrix.gather(1, indices), expected, 2 * rounding)
    if prototypes is not None:
        expected = unit @ prototypes.cpu().double().T
        _require_close("prototype similarities", similarities, expected, 1e-3)


def fuse_scores(
    backend: Backend, device: torch.device, dtype: torch.dtype, bank_dtype: torch.dtype | None
) -> None:
    scores, similarities = (
        _random(1, 2, _TOKENS, _CONCEPTS).to(dtype),
        _random(1, _TOKENS, _CONCEPTS),
    )
    bank = _random(_CONCEPTS, 9).to(bank_dtype) if bank_dtype else None
    inputs = scores.to(device), similarities.to(device), bank if bank is None else bank.to(device)
    found = backend.fuse_scores(*inputs, 0.5, Faults(False, device))
    expected = torch_backend.fuse_scores(scores, similarities, bank, 0.5, _UNCHECKED)
    _require_close("fused scores", found, expected, 1e-4)


def build_graph(backend: Backend, device: torch.device) -> None:
    distances, indices = _neighbor_lists()
    found = backend.build_graph(distances.to(device), indices.to(device), 7)
    for part, expected in zip(found, torch_backend.build_graph(distances, indices, 7), strict=True):
        _require_close("graph entries", part, expected, 1e-5)


def diffuse(backend: Backend, device: torch.device, most_steps: int) -> None:
    """A first step, a last one and those between are each a kernel. `most_steps` is 1 to 3."""
    distances, indices = _neighbor_lists()
    matrix, fields = (
        torch_backend.build_graph(distances, indices, 7),
        _random(2, _TOKENS, _CONCEPTS),
    )
    fields[1, 3:] = 0  # like clicks, so that one field takes each schedule
    settings = 0.9, 0.98, 30 if most_steps == 3 else most_steps
    offsets, columns, values, start = (each.to(device) for each in (*matrix, fields))
    found = backend.diffuse((offsets, columns, values), start, *settings, Faults(False, device))
    expected = torch_backend.diffuse(matrix, fields, *settings, _UNCHECKED)
    _require_close("diffused scores", found, expected, 1e-4)


def upsample(
    backend: Backend,
    device: torch.device,
    edges: bool,
    logits: bool,
    wide: bool,
    soft: bool,
    labels: torch.dtype,
) -> None:
    scores, pixels = 3 * _random(2, 7, 4, 5), (128 + 20 * _random(2, 30, 40, 3)).byte()
    scores = scores.double() if wide else scores
    settings = plan_readout((4, 5), (30, 40), logits)[2], [4, 1] if soft else None
    inputs = scores.to(device), pixels.to(device) if edges else None
    out = None if soft else torch.empty((2, 30, 40), dtype=labels, device=device)
    found = backend.upsample(*inputs, *settings, Faults(False, device), out).cpu()
    expected = torch_backend.upsample(scores, pixels if edges else None, *settings, _UNCHECKED)
    if soft:
        _require_close("probabilities", found, expected, 1e-3)
    else:
        _require_close("labels", (found.int() != expected).float().mean(), 0, 0.005)
