"""backend="auto" on a GPU: the Triton backend, for each stage and kind of input where it works.

A *kind* is all that decides which compiled kernels a stage launches. The first input of a kind runs
that stage's self-check. If that fails, or the input's own kernels don't compile, torch takes over.
"""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from maviseg.backends.faults import Faults
from maviseg.backends.interface import Backend, Matrix, warn_of_fallback
from maviseg.backends.sampling import ReadoutPlan
from maviseg.backends.torch import stages as torch_backend
from maviseg.backends.triton import self_check
from maviseg.backends.triton import stages as triton_backend
from maviseg.backends.triton.layouts import Layout, kind_of
from maviseg_kernels import knn_narrow, tiles
from maviseg_kernels.compiling import CompilationError

_USUAL_KINDS = {
    "knn": (Layout(torch.float32), 1, 16, Layout(torch.float32), 128),
    "fuse_scores": (torch.float32, torch.float32),
    "build_graph": (),
    "diffuse": (3,),
    "upsample": (True, False, False, False, torch.int32),
}
_usable: dict[tuple[str, torch.device, tuple], bool] = {}


def has_fallen_back() -> bool:
    return not all(_usable.values())


def obstacles(device: torch.device) -> Iterator[str]:
    """Why any stage fails its self-check on the usual input."""
    return filter(None, (_obstacle(stage, device, kind) for stage, kind in _USUAL_KINDS.items()))


def _obstacle(stage: str, device: torch.device, kind: tuple) -> str | None:
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        raise RuntimeError("make this maviseg call once before capturing it in a CUDA graph")
    try:
        getattr(self_check, stage)(cast(Backend, triton_backend), device, *kind)
    except torch.OutOfMemoryError:
        raise  # says nothing about the kernels, so it must not be remembered
    except Exception as error:  # compilers and drivers raise all kinds
        return f"{stage} failed its self-check: {type(error).__name__}: {error}"
    return None


def _run(stage: str, device: torch.device, kind: tuple, *arguments: Any) -> Any:
    key = stage, device, kind
    usable = _usable.get(key)
    reason = _obstacle(*key) if usable is None else None
    if usable is not False and not reason:
        _usable[key] = True
        try:
            return getattr(triton_backend, stage)(*arguments)
        except CompilationError as error:
            reason = str(error)
    if reason:
        warn_of_fallback(device, f"{reason}. This affects only {stage}, on such input")
        _usable[key] = False
    return getattr(torch_backend, stage)(*arguments)


def knn(
    features: Tensor,
    prototypes: Tensor | None,
    neighbors: int,
    faults: Faults,
    rounded: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    if neighbors > tiles.MAX_NEIGHBORS:  # no kernel would run, so none is checked
        reason = f"the Triton search keeps at most {tiles.MAX_NEIGHBORS} neighbours"
        warn_of_fallback(features.device, f"{reason}. This affects only knn, with more")
        _usable["knn", features.device, (neighbors,)] = False
        return torch_backend.knn(features, prototypes, neighbors, faults)
    _, steps, _, channels = features.shape
    kind = (
        Layout.of(features, knn_narrow.strides(features.shape, features.stride())),
        kind_of(steps),
        kind_of(channels),
        None if prototypes is None else Layout.once_contiguous(prototypes),
        neighbors and tiles.list_width(neighbors),
    )
    return _run("knn", features.device, kind, features, prototypes, neighbors, faults)


def fuse_scores(
    scores: Tensor, similarities: Tensor, prototypes: Tensor | None, weight: float, faults: Faults
) -> Tensor:
    kind = scores.dtype, None if prototypes is None else prototypes.dtype
    return _run(
        "fuse_scores", scores.device, kind, scores, similarities, prototypes, weight, faults
    )


def build_graph(distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Matrix:
    return _run("build_graph", distances.device, (), distances, indices, bandwidth_rank)


def diffuse(
    matrix: Matrix,
    field: Tensor,
    alpha: float,
    blend: float,
    iterations: int,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    kind = (min(iterations, 3),)
    return _run("diffuse", field.device, kind, matrix, field, alpha, blend, iterations, faults, out)


def upsample(
    scores: Tensor,
    pixels: Tensor | None,
    plan: ReadoutPlan,
    classes: Sequence[int] | None,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    labels = torch.int32 if out is None else out.dtype
    wide = scores.dtype == torch.float64 and not plan.logits
    kind = pixels is not None, plan.logits, wide, bool(classes), labels
    return _run("upsample", scores.device, kind, scores, pixels, plan, classes, faults, out)
