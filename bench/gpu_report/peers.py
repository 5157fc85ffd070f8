"""`refine` in torch's own GPU operations, for a whole batch at once.

All search with a float16 product and `topk`. They differ in the matrix that they diffuse over.
"""

import torch
from torch.nn import functional

from bench.peers import ALPHA, BANDWIDTH_RANK, BLEND, ITERATIONS, PROTOTYPE_WEIGHT

NEIGHBORS = 60


def _mean(stack):
    return stack[:, 0] if stack.shape[1] == 1 else stack.mean(1)


def unit_rows(features):
    return functional.normalize(_mean(features), dim=2, eps=1e-6).half()


def _normalise(field):
    best = field.topk(2).values
    margin = (best[..., 0] - best[..., 1]).median(1).values
    return (field - field.mean((1, 2), keepdim=True)) / margin[:, None, None]


def fuse_scores(scores, unit, bank):
    field = _normalise(_mean(scores).float())
    if bank is None:
        return field
    return field + PROTOTYPE_WEIGHT * _normalise((unit @ bank.half().T).float())


def _edges(unit):
    """Each token's neighbours and their weights, and the product's memory for use again."""
    gram = unit @ unit.mT
    gram.diagonal(0, 1, 2).fill_(-2)
    cosines, indices = gram.topk(min(NEIGHBORS, unit.shape[1] - 1))
    distances = (1 - cosines.float()).clamp_(min=0)
    own = distances[..., BANDWIDTH_RANK - 1].clamp(min=1e-6)
    theirs = own.gather(1, indices.flatten(1)).view_as(indices)
    return indices, torch.exp(-distances.square() / (own[..., None] * theirs)), gram


def _sorted_entries(unit):
    """Of the batch's block-diagonal matrix, with each mutual edge twice: row × size + column."""
    indices, weights, _ = _edges(unit)
    size = unit.shape[0] * unit.shape[1]
    owners = torch.arange(size, device=unit.device).view(*unit.shape[:2], 1)
    targets = indices + owners[:, :1]
    keys, order = torch.cat([owners * size + targets, targets * size + owners]).flatten().sort()
    first = functional.pad(keys.diff() != 0, (1, 0), value=True)
    return keys, weights.flatten().repeat(2)[order], first, size


def _normalised_csr(keys, weights, rows, size):
    owners, columns = keys // size, keys % size
    scale = weights.new_zeros(rows).index_add_(0, owners, weights).clamp_(min=1e-30).rsqrt_()
    offsets = torch.searchsorted(owners, torch.arange(rows + 1, device=keys.device), out_int32=True)
    parts = offsets, columns.int(), weights * scale[owners] * scale[columns]
    return torch.sparse_csr_tensor(*parts, (rows, size), device=keys.device, check_invariants=False)


def csr(unit):
    """Its number of entries depends on the data, so the host waits for it."""
    keys, weights, first, size = _sorted_entries(unit)
    kept = first.nonzero()[:, 0]
    return _normalised_csr(keys[kept], weights[kept], size, size)


def padded_csr(unit):
    """For a CUDA graph: second copies go to as many rows again, with no weight."""
    keys, weights, first, size = _sorted_entries(unit)
    before = first.cumsum(0)
    spare = before[-1] + torch.arange(len(keys), device=keys.device) - before
    places = torch.where(first, before - 1, spare)
    keys = torch.empty_like(keys).scatter_(0, places, torch.where(first, keys, keys + size * size))
    weights = torch.empty_like(weights).scatter_(0, places, weights * first)
    return _normalised_csr(keys, weights, 2 * size, size)


def dense(unit):
    """In float16, which at the paper's size fits a large GPU's cache."""
    indices, weights, gram = _edges(unit)
    directed = gram.zero_().scatter_(2, indices, weights.half())
    matrix = torch.maximum(directed, directed.mT)
    scale = matrix.sum(2, dtype=torch.float32).clamp_(min=1e-8).rsqrt_().half()
    return matrix.mul_(scale[:, :, None]).mul_(scale[:, None])


MATRICES = {"CSR": csr, "padded CSR": padded_csr, "dense float16": dense}
WAITING = {"CSR"}


def diffuse(matrix, field):
    steps = {"beta": 1 - ALPHA, "alpha": ALPHA}
    if matrix.layout == torch.strided:
        concepts = field.shape[2]
        current = start = functional.pad(field, (0, -concepts % 8)).half()  # for the tensor cores
        for _ in range(ITERATIONS):
            current = torch.baddbmm(start, matrix, current, **steps)
        return torch.lerp(field, current[..., :concepts].float(), BLEND)
    rows, size = matrix.shape
    current = start = functional.pad(field.flatten(0, 1), (0, 0, 0, rows - size))
    for _ in range(ITERATIONS):
        current = torch.addmm(start, matrix, current[:size], **steps)
    return torch.lerp(field, current[:size].view_as(field), BLEND)


def refine(way, scores, features, bank):
    unit = unit_rows(features)
    return diffuse(MATRICES[way](unit), fuse_scores(scores, unit, bank))
