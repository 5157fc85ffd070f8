"""The same job from public libraries, each written as its own users would for speed."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch.nn import functional

from maviseg.models.loading.placement import computes_bfloat16

ALPHA, BLEND, ITERATIONS, BANDWIDTH_RANK, PROTOTYPE_WEIGHT = 0.9, 0.98, 30, 7, 0.5
CONTRACT = {"error": 2e-3, "labels": 0.995}  # what a peer is held to
SURVIVORS = 1.1  # of a screen, for each neighbour
# Rows at a time.
TRIANGLE_BAND, SELECTION_BAND = 512, 128


def unit_rows(features):
    mean = features.mean(0, dtype=torch.float32) if features.ndim == 3 else features.float()
    return functional.normalize(mean, dim=1)


def _normalise(field):
    best = field.topk(2).values
    return (field - field.mean()) / (best[:, 0] - best[:, 1]).median(0).values


def fuse_scores(scores, unit, bank):
    field = _normalise(scores.mean(0, dtype=torch.float32) if scores.ndim == 3 else scores)
    return field if bank is None else field + PROTOTYPE_WEIGHT * _normalise(unit @ bank.T)


def diffuse(matrix, field):
    current = field
    for _ in range(ITERATIONS):
        current = torch.addmm(field, matrix, current, beta=1 - ALPHA, alpha=ALPHA)
    return BLEND * current + (1 - BLEND) * field


def _affinities(cosines, indices):
    distances = (1 - cosines.float()).clamp_(min=0)
    bandwidths = distances[:, BANDWIDTH_RANK - 1].clamp(min=1e-6)
    return torch.exp(-distances.square() / (bandwidths[:, None] * bandwidths[indices]))


def _best(gram, neighbors):
    return gram.fill_diagonal_(-torch.inf).topk(neighbors)


def scipy_matrix(cosines, indices):
    from scipy import sparse

    tokens, neighbors = indices.shape
    parts = (
        _affinities(cosines, indices).flatten().numpy(),
        indices.flatten().int().numpy(),
        np.arange(tokens + 1, dtype=np.int32) * neighbors,
    )
    directed = sparse.csr_array(parts, (tokens, tokens))
    both = directed.maximum(directed.T)
    scale = np.maximum(both.sum(1), 1e-30) ** -0.5
    values = both.data * scale.repeat(np.diff(both.indptr)) * scale[both.indices]
    parts = map(torch.from_numpy, (both.indptr, both.indices, values))
    return torch.sparse_csr_tensor(*parts, both.shape, check_invariants=False)


def _syrk(unit):
    rows = unit.numpy()
    # NumPy sees the transpose and calls BLAS syrk, which computes one triangle.
    return torch.from_numpy(rows @ rows.T)


def _triangle(unit):
    tokens, gram = len(unit), unit.new_empty(len(unit), len(unit))
    for top in range(0, tokens, TRIANGLE_BAND):
        end = top + TRIANGLE_BAND
        torch.mm(unit[top:end], unit[top:].T, out=gram[top:end, top:])
        gram[end:, top:end] = gram[top:end, end:].T
    return gram


def _largest(rows_of, tokens, count):
    """Their columns, by NumPy's vectorised selection, which leaves the threads to its caller."""

    def select(top):
        rows = rows_of(slice(top, top + SELECTION_BAND))
        return np.argpartition(rows, -count)[:, -count:].copy()

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        bands = list(pool.map(select, range(0, tokens, SELECTION_BAND)))
    return torch.from_numpy(np.concatenate(bands))


def _partitioned(gram, neighbors):
    indices = _largest(gram.fill_diagonal_(-2).numpy().__getitem__, len(gram), neighbors)
    cosines, order = gram.gather(1, indices).sort(descending=True)
    return cosines, indices.gather(1, order)


def product_and_topk(features, neighbors):
    unit = unit_rows(features)
    return _best(unit @ unit.T, neighbors)


def _screened(unit, neighbors):
    """Finds likely neighbours in bfloat16."""
    tokens, centre = len(unit), unit.mean(0)  # or eight bits couldn't tell close rows apart
    centred = torch.empty_like(unit, dtype=torch.bfloat16)
    for rows, rounded in zip(
        unit.split(SELECTION_BAND), centred.split(SELECTION_BAND), strict=True
    ):
        rounded.copy_(rows - centre)  # a band at a time stays in the cache
    gram = centred.new_empty(tokens, tokens)
    for top in range(0, tokens, TRIANGLE_BAND):  # oneDNN repacks the right side, so that is short
        band = slice(top, top + TRIANGLE_BAND)
        products = centred[top:] @ centred[band].T
        gram[top:, band], gram[band, top:] = products, products.T
    bits, shares = gram.fill_diagonal_(-9).view(torch.uint16).numpy(), (unit @ centre).numpy()

    def closeness(band):  # NumPy has no bfloat16, and torch would start threads within threads
        return np.left_shift(bits[band], 16, dtype=np.uint32).view(np.float32) + shares

    return _measured(unit, closeness, neighbors)


def _screened_by_numkong(unit, neighbors):
    """Finds likely neighbours by its symmetric product of int8, which fills the upper triangle."""
    import numkong

    tokens, centred = len(unit), unit - (centre := unit.mean(0))
    steps = centred.abs().amax(1, keepdim=True).clamp(min=1e-20) / 127
    rows = centred.div_(steps).round_().to(torch.int8).numpy()
    dots = np.asarray(gram := numkong.empty((tokens, tokens), dtype="int32"))

    def multiply(top):
        end = min(top + SELECTION_BAND, tokens)
        numkong.dots_symmetric(rows, out=gram, start_row=top, end_row=end)
        square = dots[top:end, top:end]
        square[:] = np.triu(square) + np.triu(square, 1).T
        dots[end:, top:end] = dots[top:end, end:].T

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(multiply, range(0, tokens, SELECTION_BAND)))
    np.fill_diagonal(dots, -(2**31))
    steps, shares = steps.numpy(), (unit @ centre).numpy()

    def closeness(band):
        return dots[band].astype(np.float32) * steps[band] * steps.T + shares

    return _measured(unit, closeness, neighbors)


def _measured(unit, closeness, neighbors):
    """Measures the likely neighbours in float32.

    Nothing certifies that they hold the true ones, but the result is checked like any peer's.
    """
    tokens, kept = len(unit), min(int(SURVIVORS * neighbors) + 8, len(unit) - 1)
    columns = _largest(closeness, tokens, kept).sort().values
    parts = torch.arange(tokens + 1) * kept, columns.flatten(), unit.new_zeros(tokens * kept)
    wanted = torch.sparse_csr_tensor(*parts, (tokens, tokens), check_invariants=False)
    cosines = torch.sparse.sampled_addmm(wanted, unit, unit.T).values().view(tokens, kept)
    cosines, places = cosines.topk(neighbors)
    return scipy_matrix(cosines, columns.gather(1, places))


def _composed(gram, best):
    return lambda unit, neighbors: scipy_matrix(*best(gram(unit), neighbors))


def faiss_graph(unit, neighbors):
    import faiss

    found = faiss.knn(unit.numpy(), unit.numpy(), neighbors + 1, faiss.METRIC_INNER_PRODUCT)
    return scipy_matrix(*(torch.from_numpy(part[:, 1:]) for part in found))


def dense_graph(unit, neighbors):
    cosines, indices = _best(gram := unit @ unit.T, neighbors)
    weights = gram.zero_().scatter_(1, indices, _affinities(cosines, indices))
    weights = torch.maximum(weights, weights.T)
    scale = weights.sum(1).clamp(min=1e-30).rsqrt()
    return weights.mul_(scale[:, None]).mul_(scale)


FASTEST, DENSE = "fastest peer", "dense PyTorch"
SCREEN = "bfloat16 screen"
# Which of these is the fastest peer depends on the size and the processor, so all are timed.
COMPOSITIONS = {
    "syrk": _composed(_syrk, _best),
    "syrk + argpartition": _composed(_syrk, _partitioned),
    "torch product": _composed(lambda unit: unit @ unit.T, _best),
    "torch triangle": _composed(_triangle, _best),
    "NumKong's int8 screen": _screened_by_numkong,
}
if computes_bfloat16():  # elsewhere that product is slower than float32's
    COMPOSITIONS[SCREEN] = _screened
GRAPHS = {
    **COMPOSITIONS,
    SCREEN: _screened,
    "FAISS": faiss_graph,
    DENSE: dense_graph,
}
IN_THE_COST_TABLE = [*COMPOSITIONS, "FAISS", DENSE]


def as_sides(calls):
    """For `race`, in which the compositions stand as one peer."""
    ways = {name: call for name, call in calls.items() if name in COMPOSITIONS}
    others = {name: call for name, call in calls.items() if name not in ways}
    return {FASTEST: ways, **others} if ways else others


def refine(peer, scores, features, bank=None, neighbors=60):
    unit = unit_rows(features)
    return diffuse(GRAPHS[peer](unit, neighbors), fuse_scores(scores, unit, bank))
