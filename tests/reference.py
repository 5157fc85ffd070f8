"""The method in plain, dense float64. Every backend is held against this."""

import torch

from maviseg.backends.edge_filter import EDGE_FILTER as FILTER


def unit_rows(features):
    x = features.double()
    x = x / x.abs().amax(1, keepdim=True).clamp(min=1e-300)
    return x / x.norm(dim=1, keepdim=True).clamp(min=1e-300)


def distance_matrix(features):
    unit = unit_rows(features)
    return (1 - unit @ unit.T).clamp(min=0).fill_diagonal_(torch.inf)


def knn(features, neighbors=60):
    # Rounded, so that duplicates tie whatever order the product summed them in.
    distances, indices = distance_matrix(features).round(decimals=13).sort(stable=True)
    count = min(neighbors, len(features) - 1)
    return distances[:, :count], indices[:, :count]


def build_graph(distances, indices, bandwidth_rank=7):
    tokens, neighbors = indices.shape
    weights = torch.zeros(tokens, tokens, dtype=torch.float64)
    if neighbors:
        distances = distances.double()
        sigma = distances[:, min(bandwidth_rank, neighbors) - 1].clamp(min=1e-6)
        weights.scatter_(1, indices, torch.exp(-(distances**2) / (sigma[:, None] * sigma[indices])))
    weights = torch.maximum(weights, weights.T)
    degrees = weights.sum(1)
    scale = torch.where(degrees > 0, degrees**-0.5, 0)
    return scale[:, None] * weights * scale


def diffuse(matrix, field, alpha=0.9, blend=0.98, iterations=30):
    current = field = field.double()
    for _ in range(iterations):
        current = alpha * (matrix @ current) + (1 - alpha) * field
    return blend * current + (1 - blend) * field


def normalise(field):
    margin = 1
    if field.shape[1] > 1:
        best = field.topk(2).values
        margins = best[:, 0] - best[:, 1]
        margin = float(margins.median()) or float(margins.mean()) or 1
    return (field - field.mean()) / margin


def fuse_scores(scores, features, bank=None, weight=0.5):
    field = normalise(scores.double())
    if bank is None:
        return field
    matched, channel = (bank != 0).any(1), field.clone()
    if matched.any():
        visual = normalise(unit_rows(features) @ bank[matched].double().T)
        if not matched.all():
            visual += (field[:, matched] - visual).mean(1, keepdim=True)
        channel[:, matched] = visual
    return field + weight * channel


def refine(
    scores,
    features,
    bank=None,
    *,
    neighbors=60,
    bandwidth_rank=7,
    prototype_weight=0.5,
    **diffusion,
):
    if scores.ndim == 3:
        scores, features = scores.double().mean(0), features.double().mean(0)
    matrix = build_graph(*knn(features, neighbors), bandwidth_rank)
    return diffuse(matrix, fuse_scores(scores, features, bank, prototype_weight), **diffusion)


def upsample(planes, size):
    return torch.nn.functional.interpolate(planes.double()[None], size, mode="bilinear")[0]


def pixel_scores(scores, pixels, edges):
    """K full-size planes whose argmax `upsample_labels` must give."""
    size, scores = tuple(pixels.shape[:2]), scores.double()
    if len(scores) > 1:
        best = scores.topk(2, dim=0).values
        margins = best[0] - best[1]
        scores = (scores - best[0]) / (float(margins.median()) or float(margins.mean()) or 1)
    if not edges:
        return upsample(scores, size)

    cells = [
        max(min(t, p), min(4 * t, 256, p // 2)) for t, p in zip(scores.shape[1:], size, strict=True)
    ]
    members = [
        torch.nn.functional.one_hot((2 * torch.arange(p) + 1) * c // (2 * p)).double()
        for c, p in zip(cells, size, strict=True)
    ]
    own = pixels.permute(2, 0, 1).double()
    colours = (members[0] / members[0].sum(0)).T @ own @ (members[1] / members[1].sum(0))

    def at(planes, y, x):
        return planes[:, y.clamp(0, cells[0] - 1)[:, None], x.clamp(0, cells[1] - 1)]

    def likeness(a, b, contrast):
        return (1 + (a - b).square().sum(0) / contrast**2) ** -2

    ring = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
    neighbors = [
        (torch.arange(cells[0]) + d * y, torch.arange(cells[1]) + d * x)
        for d in (1, 2, 4, 8)
        for y, x in ring
    ]
    weights = torch.stack(
        [likeness(at(colours, *n), colours, FILTER.cell_contrast) for n in neighbors]
    )
    unary = upsample(scores, cells)
    unary[~torch.isin(torch.arange(len(scores)), scores.argmax(0))] = -torch.inf
    beliefs = unary.softmax(0)
    for _ in range(FILTER.steps):
        votes = sum(weight * at(beliefs, *n) for weight, n in zip(weights, neighbors, strict=True))
        beliefs = (unary + FILTER.pull * votes / weights.sum(0)).softmax(0)

    y, x = (
        ((torch.arange(p).double() + 0.5) * c / p - 0.5 + 1e-12).clamp(min=0)
        for c, p in zip(cells, size, strict=True)
    )
    totals, contending = 0, False
    for down, across in ((0, 0), (0, 1), (1, 0), (1, 1)):
        corner = y.long() + down, x.long() + across
        share = (1 - down - y.frac()).abs()[:, None] * (1 - across - x.frac()).abs()
        totals += (
            share
            * likeness(at(colours, *corner), own, FILTER.pixel_contrast)
            * at(beliefs, *corner)
        )
        contending |= at(beliefs, *corner).argmax(0) == torch.arange(len(scores))[:, None, None]
    return (totals / totals.sum(0)).masked_fill(~contending, -1)
