"""The method in plain, dense float64. Every backend is held against this."""

import torch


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
