"""The stages as torch operators. Here a backend is chosen, and batch axes become one."""

import functools
from typing import Any

import torch
from torch import Tensor

from maviseg.backends import choice, sampling
from maviseg.backends.faults import Faults
from maviseg.backends.interface import empty_matrix
from maviseg.backends.registration import register
from maviseg.common import checks

Tensors = tuple[Tensor, ...]


def batched(array: Tensor, axes: int) -> Tensor:
    """With one batch axis before its last `axes`."""
    return array[None] if array.ndim == axes else array.flatten(0, -axes - 1)


def batched_out(out: Tensor | None, axes: int) -> Tensor | None:
    return None if out is None else batched(out, axes)


def unbatched(array: Tensor, like: Tensor, axes: int) -> Tensor:
    """With the batch axes that `like` has before its last `axes`."""
    return array.view(*like.shape[:-axes], *array.shape[1:])


def _knn(
    features: Tensor,
    prototypes: Tensor | None,
    neighbors: int,
    backend: str,
    faults: Faults,
    rounded: bool = False,
) -> Tensors:
    stages = choice.choose(backend, features)
    results = stages.knn(batched(features, 3), prototypes, neighbors, faults, rounded)
    return tuple(unbatched(part, features, 3) for part in results)


def _fake_knn(features: Tensor, prototypes: Tensor | None, neighbors: int, *_: Any) -> Tensors:
    rows = (*features.shape[:-3], features.shape[-2])
    concepts = 0 if prototypes is None else prototypes.shape[0]
    return (
        features.new_empty((*rows, neighbors), dtype=torch.float32),
        features.new_empty((*rows, neighbors), dtype=torch.int64),
        features.new_empty((*rows, concepts), dtype=torch.float32),
    )


def _fuse_scores(
    scores: Tensor,
    similarities: Tensor,
    prototypes: Tensor | None,
    weight: float,
    backend: str,
    faults: Faults,
) -> Tensor:
    inputs = batched(scores, 3), batched(similarities, 2).contiguous(), prototypes
    return unbatched(choice.choose(backend, scores).fuse_scores(*inputs, weight, faults), scores, 3)


def fake_field(scores: Tensor, *_: Any) -> Tensor:
    return scores.new_empty((*scores.shape[:-3], *scores.shape[-2:]), dtype=torch.float32)


def _build_graph(distances: Tensor, indices: Tensor, bandwidth_rank: int, backend: str) -> Tensors:
    stages = choice.choose(backend, distances)
    checks.require_same_device("distances", distances, "indices", indices)
    if distances.shape != indices.shape:
        raise ValueError("distances and indices must have the same shape")
    if distances.shape[-1] == 0:  # a lone token has no edges
        return tuple(part.zero_() for part in empty_matrix(distances))
    checks.require_integer("bandwidth_rank", bandwidth_rank, 1, distances.shape[-1])
    lists = batched(distances, 2).float().contiguous(), batched(indices, 2).long().contiguous()
    return tuple(
        unbatched(part, distances, 2) for part in stages.build_graph(*lists, bandwidth_rank)
    )


def _fake_build_graph(distances: Tensor, *_: Any) -> Tensors:
    return empty_matrix(distances)


def diffuse_now(
    row_offsets: Tensor,
    columns: Tensor,
    values: Tensor,
    field: Tensor,
    alpha: float,
    blend: float,
    iterations: int,
    backend: str,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    stages = choice.choose(backend, field)
    matrix = [batched(part, 1) for part in (row_offsets, columns, values)]
    for part, dtype in zip(matrix, (torch.int32, torch.int32, torch.float32), strict=True):
        checks.require_same_device("graph", part, "field", field)
        if part.dtype != dtype or columns.shape != values.shape:
            raise ValueError("graph must hold int32 offsets and as many int32 columns as values")
    if iterations == 0:
        faults.report_non_finite("field", field)
        return field.to(torch.float32, copy=True, memory_format=torch.contiguous_format)
    shared = all(part.stride(0) == 0 for part in matrix)
    offsets, targets, weights = ((part[:1] if shared else part).contiguous() for part in matrix)
    start = batched(field, 2).float().contiguous()
    result = stages.diffuse(
        (offsets, targets, weights), start, alpha, blend, iterations, faults, batched_out(out, 2)
    )
    return unbatched(result, field, 2)


def _fake_diffuse(offsets: Tensor, columns: Tensor, _: Tensor, field: Tensor, *__: Any) -> Tensor:
    return field.new_empty(field.shape, dtype=torch.float32)


def _read_out(
    scores: Tensor,
    pixels: Tensor | None,
    size: tuple[int, int],
    backend: str,
    faults: Faults,
    logits: bool = False,
    box: sampling.Box = sampling.WHOLE_GRID,
    classes: list[int] | None = None,
    out: Tensor | None = None,
) -> Tensor:
    if pixels is not None:
        checks.require_same_device("scores", scores, "pixels", pixels)
        if (pixels.shape, pixels.dtype) != ((*scores.shape[:-3], *size, 3), torch.uint8):
            raise ValueError(f"pixels must be {size[0]}×{size[1]}×3 uint8, for each image")
        pixels = batched(pixels, 3)
    rows, columns, plan = sampling.plan_readout(tuple(scores.shape[-2:]), size, logits, box)
    covered = batched(scores, 3)[..., rows, columns]
    stages = choice.choose(backend, scores)
    result = stages.upsample(covered, pixels, plan, classes, faults, batched_out(out, 2))
    return unbatched(result, scores, 3)


def _upsample(
    scores: Tensor,
    pixels: Tensor | None,
    height: int,
    width: int,
    logits: bool,
    box: list[float],
    classes: list[int] | None,
    backend: str,
    faults: Faults,
    out: Tensor | None = None,
) -> Tensor:
    if scores.shape[-3] == 1 and not logits:
        checks.warn_of_one_class(". For a sigmoid's logit, pass logits=True")
    left, top, right, bottom = box
    options = logits, (left, top, right, bottom), classes, out
    return _read_out(scores, pixels, (height, width), backend, faults, *options)


def _fake_upsample(scores: Tensor, _: Any, height: int, width: int, *rest: Any) -> Tensor:
    if (classes := rest[2]) is None:
        return _fake_upsample_labels(scores, None, height, width)
    return scores.new_empty((*scores.shape[:-3], len(classes), height, width), dtype=torch.float32)


def _upsample_labels(
    scores: Tensor, pixels: Tensor | None, height: int, width: int, backend: str, faults: Faults
) -> Tensor:
    return _read_out(scores, pixels, (height, width), backend, faults)


def _fake_upsample_labels(scores: Tensor, _: Any, height: int, width: int, *__: Any) -> Tensor:
    return scores.new_empty((*scores.shape[:-3], height, width), dtype=torch.int32)


_KNN = (
    "(Tensor features, Tensor? prototypes, SymInt neighbors, str backend, bool check_finite)"
    " -> (Tensor, Tensor, Tensor)"
)
knn = register(f"knn{_KNN}", _knn, _fake_knn)
rounded_knn = register(f"_rounded_knn{_KNN}", functools.partial(_knn, rounded=True), _fake_knn)
fuse_scores = register(
    "fuse_scores(Tensor scores, Tensor similarities, Tensor? prototypes, float weight,"
    " str backend, bool check_finite) -> Tensor",
    _fuse_scores,
    fake_field,
)
build_graph = register(
    "build_graph(Tensor distances, Tensor indices, SymInt bandwidth_rank, str backend)"
    " -> (Tensor, Tensor, Tensor)",
    _build_graph,
    _fake_build_graph,
)
diffuse = register(
    "diffuse(Tensor row_offsets, Tensor columns, Tensor values, Tensor field, float alpha,"
    " float blend, SymInt iterations, str backend, bool check_finite) -> Tensor",
    diffuse_now,
    _fake_diffuse,
)
upsample = register(
    "_upsample(Tensor scores, Tensor? pixels, SymInt height, SymInt width, bool logits,"
    " float[] box, SymInt[]? classes, str backend, bool check_finite) -> Tensor",
    _upsample,
    _fake_upsample,
    takes_out=True,
)
upsample_labels = register(
    "upsample_labels(Tensor scores, Tensor? pixels, SymInt height, SymInt width, str backend,"
    " bool check_finite) -> Tensor",
    _upsample_labels,
    _fake_upsample_labels,
)
