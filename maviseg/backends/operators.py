"""The four stages as `torch.library` operators, which torch.compile treats as opaque.

Here batches are taken apart and a backend is chosen; backends see one image at a time.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from maviseg.backends import checks, choice

Tensors = tuple[Tensor, ...]

_library = torch.library.Library("maviseg", "DEF")


# Earlier names, to which the operators still answer.
_ALIASES = {
    "knn": "scan",
    "fuse_scores": "seed",
    "build_graph": "transition",
    "diffuse": "propagate",
}


def _register(schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    # torch.library.custom_op would import the whole compiler on the first eager call.
    name, arguments = schema.split("(", 1)
    for each in (name, _ALIASES[name]):
        _library.define(f"{each}({arguments}", tags=(torch.Tag.pt2_compliant_tag,))
        _library.impl(each, run, "CompositeExplicitAutograd")
        torch.library.register_fake(f"maviseg::{each}", fake, lib=_library)
    return getattr(torch.ops.maviseg, name).default


def _per_image(batch: Sequence[int], stage: Callable[..., Tensors], *arrays: Tensor) -> Tensors:
    if not batch:
        return stage(*arrays)
    positions = itertools.product(*map(range, batch))
    results = [stage(*(array[position] for array in arrays)) for position in positions]
    return tuple(torch.stack(parts).unflatten(0, batch) for parts in zip(*results, strict=True))


def _knn(
    features: Tensor, prototypes: Tensor | None, neighbors: int, backend: str, check_finite: bool
) -> Tensors:
    chosen = choice.choose(backend, features.device)
    rows = None
    if prototypes is not None:
        if check_finite:
            checks.require_finite("bank", prototypes)
        # The kernels get entries within ±1, so that no scale of bank overflows them.
        wide = prototypes.to(torch.promote_types(prototypes.dtype, torch.float32))
        peak = wide.abs().amax()
        rows = (wide / torch.where(peak > 0, peak, 1)).float().contiguous()
    distances, indices, similarities = _per_image(
        features.shape[:-3], lambda x: chosen.knn(x, rows, neighbors, check_finite), features
    )
    if prototypes is not None:
        # The scale shows only where the normaliser finds no margin, as with one concept.
        similarities *= peak.clamp(1e-25, 1e25)
    return distances, indices, similarities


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
    check_finite: bool,
) -> Tensor:
    chosen = choice.choose(backend, scores.device)
    if check_finite:
        checks.require_finite("scores", scores)
    matched = None if prototypes is None else (prototypes != 0).any(dim=1)
    return _per_image(
        scores.shape[:-3],
        lambda s, v: (chosen.fuse_scores(s, v, matched, weight),),
        scores,
        similarities,
    )[0]


def _fake_fuse_scores(scores: Tensor, *_: Any) -> Tensor:
    return scores.new_empty((*scores.shape[:-3], *scores.shape[-2:]), dtype=torch.float32)


def _build_graph(distances: Tensor, indices: Tensor, bandwidth_rank: int, backend: str) -> Tensors:
    chosen = choice.choose(backend, distances.device)
    if distances.shape[-1] == 0:  # a lone token has no edges
        return tuple(part.zero_() for part in _fake_build_graph(distances))
    lists = distances.contiguous(), indices.contiguous()
    return _per_image(
        distances.shape[:-2], lambda d, i: chosen.build_graph(d, i, bandwidth_rank), *lists
    )


def _fake_build_graph(distances: Tensor, *_: Any) -> Tensors:
    *batch, tokens, neighbors = distances.shape
    return (
        distances.new_empty((*batch, tokens + 1), dtype=torch.int32),
        distances.new_empty((*batch, 2 * tokens * neighbors), dtype=torch.int32),
        distances.new_empty((*batch, 2 * tokens * neighbors)),
    )


def _diffuse(
    row_offsets: Tensor,
    columns: Tensor,
    values: Tensor,
    field: Tensor,
    alpha: float,
    blend: float,
    iterations: int,
    backend: str,
    check_finite: bool,
) -> Tensor:
    chosen = choice.choose(backend, field.device)
    matrix = row_offsets, columns, values
    for part, dtype in zip(matrix, (torch.int32, torch.int32, torch.float32), strict=True):
        checks.require_same_device("graph", part, "field", field)
        if part.dtype != dtype or columns.shape != values.shape:
            raise ValueError("graph must hold int32 offsets and as many int32 columns as values")
    if check_finite:
        checks.require_finite("field", field)
    if iterations == 0:
        return field.to(torch.float32, copy=True, memory_format=torch.contiguous_format)

    def stage(*parts: Tensor) -> Tensors:
        offsets, targets, weights, seed = (part.contiguous() for part in parts)
        return (chosen.diffuse((offsets, targets, weights), seed, alpha, blend, iterations),)

    return _per_image(field.shape[:-2], stage, *matrix, field.float())[0]


def _fake_diffuse(offsets: Tensor, columns: Tensor, _: Tensor, field: Tensor, *__: Any) -> Tensor:
    return field.new_empty(field.shape, dtype=torch.float32)


knn = _register(
    "knn(Tensor features, Tensor? prototypes, SymInt neighbors, str backend, bool check_finite)"
    " -> (Tensor, Tensor, Tensor)",
    _knn,
    _fake_knn,
)
fuse_scores = _register(
    "fuse_scores(Tensor scores, Tensor similarities, Tensor? prototypes, float weight, str backend,"
    " bool check_finite) -> Tensor",
    _fuse_scores,
    _fake_fuse_scores,
)
build_graph = _register(
    "build_graph(Tensor distances, Tensor indices, SymInt bandwidth_rank, str backend)"
    " -> (Tensor, Tensor, Tensor)",
    _build_graph,
    _fake_build_graph,
)
diffuse = _register(
    "diffuse(Tensor row_offsets, Tensor columns, Tensor values, Tensor field, float alpha,"
    " float blend, SymInt iterations, str backend, bool check_finite) -> Tensor",
    _diffuse,
    _fake_diffuse,
)
