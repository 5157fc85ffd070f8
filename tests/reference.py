"""The method in plain, dense float64. Every backend is held against this."""

import math

import numpy as np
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


def _click_kernel(unit, grid, matrix, token, anywhere, near):
    places = torch.cartesian_prod(*(torch.arange(n).double() / n for n in grid))
    apart = (places - places[token]).square().sum(1)
    alike = ((unit @ unit[token] - 1) / 0.22).exp()
    wide = alike * (anywhere + (-apart / (2 * near**2)).exp())
    return diffuse(matrix, wide, iterations=15) + 0.4 * alike * (-apart / (2 * 0.03**2)).exp()


def fit_clicks(features, grid, clicks, rest, border, scores=None):
    """`clicks` lists each class's tokens, and `border` the doubtful ones."""
    unit, matrix, classes = unit_rows(features), build_graph(*knn(features)), len(clicks)
    made = [(n, k, token) for k, own in enumerate(clicks) for n, token in enumerate(own)]
    made.sort(key=lambda click: (click[0], click[1] == rest, click[2]))
    kernels = [_click_kernel(unit, grid, matrix, t, 0.65 / (1 + 0.1 * n), 0.4) for n, _, t in made]
    placed = torch.zeros(classes).double()
    placed[[] if rest is None else rest] = 1
    if scores is None:
        if rest is None:
            for token in border:
                placed[max(made, key=lambda c: unit[c[2]] @ unit[token])[1]] += 1 / len(border)
        rim = torch.stack([_click_kernel(unit, grid, matrix, t, 1.9, 0.2) for t in border], dim=1)
        pulls = rim @ (rim[border] + 17 * torch.eye(len(border))).inverse()
        field = pulls.sum(1, keepdim=True) * (2 * placed - 1)
        kernels = [kernel - pulls @ kernel[border] for kernel in kernels]
    else:
        scores, known = scores.double(), scores.shape[1]
        others = [scores[:, np.arange(known) != k].amax(1) for k in range(known)]
        field = (0.1 * (scores - torch.stack(others, dim=1))).clamp(-0.25, 0.25)
        field = torch.cat([field, *[field.amin(1, keepdim=True)] * (classes - known)], dim=1)
        placed[[k for k in scores.argmax(1).unique().tolist() if k != rest]] = 0.8
    for turn, label, token in made:
        share = (kernel := kernels.pop(0)) / (kernel[token].clamp(min=0) + 0.1)
        kernels = [later - later[token] * share for later in kernels]
        finding = (turn == 0) * (1 - placed[label]) / (1 + ((len(made) - 1) / 18) ** 2)
        for k in range(classes):
            sign = 1 if k == label else -1
            lacking = (0.16 + 0.84 * finding - sign * field[token, k]).clamp(min=0)
            field[:, k] += sign * lacking * share.clamp(min=0)
    best = field.topk(2).values
    return field / (best[:, 0] - best[:, 1]).median()


def _corners(sources, targets, spans):
    """Bilinear interpolation: the rows, columns and shares of each target's four sources."""
    y, x = (
        (low + (torch.arange(t).double() + 0.5) * (high - low) / t - 0.5 + 1e-10).clamp(0, s - 1)
        for s, t, (low, high) in zip(sources, targets, spans, strict=True)
    )
    down, across = (place.frac().where(place.frac() > 1e-9, 0) for place in (y, x))
    return [
        (y.long() + i, x.long() + j, (1 - i - down).abs()[:, None] * (1 - j - across).abs())
        for i in (0, 1)
        for j in (0, 1)
    ]


def _at(planes, y, x):
    return planes[:, y.clamp(0, planes.shape[1] - 1)[:, None], x.clamp(0, planes.shape[2] - 1)]


def _likeness(a, b, contrast):
    return (1 + (a - b).square().sum(0) / contrast**2) ** -2


def _cell_beliefs(scores, corners, colours):
    priorities = sum(_at(scores, y, x) for y, x, _ in corners)
    for y, x, _ in corners:
        priorities.scatter_(0, _at(scores, y, x).max(0, keepdim=True).indices, torch.inf)
    unary = sum(_at(scores, y, x) * share for y, x, share in corners)
    unary.scatter_(0, priorities.argsort(dim=0, descending=True, stable=True)[4:], -torch.inf)

    ring = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]
    rows, columns = map(torch.arange, colours.shape[1:])
    neighbors = [(rows + d * y, columns + d * x) for d in (1, 2, 4, 8) for y, x in ring]
    weights = [_likeness(_at(colours, *n), colours, FILTER.cell_contrast) for n in neighbors]
    beliefs = unary.softmax(0)
    for _ in range(FILTER.steps):
        votes = sum(weight * _at(beliefs, *n) for weight, n in zip(weights, neighbors, strict=True))
        beliefs = (unary + FILTER.pull * votes / sum(weights)).softmax(0)
    return beliefs


def upsample_probabilities(scores, pixels, edges=True, logits=False, box=(0, 0, 1, 1)):
    """K full-size planes, whose argmax is `upsample_labels`."""
    size, scores, spans = tuple(pixels.shape[:2]), scores.double(), []
    for axis, low, high in (1, box[1], box[3]), (2, box[0], box[2]):
        low, high = low * scores.shape[axis], high * scores.shape[axis]
        first, last = math.floor(low + 1e-9), math.ceil(high - 1e-9)
        scores = scores.narrow(axis, first, last - first)
        spans.append((low - first, high - first))
    grid = scores.shape[1:]

    if logits and len(scores) == 1:
        scores = torch.cat([torch.zeros_like(scores), scores])
    if not logits and len(scores) > 1:
        best = scores.topk(2, dim=0).values
        margins = (best[0] - best[1]).nan_to_num(0, 0, 0)
        scores = (scores - best[0]) / (float(margins.median()) or float(margins.mean()) or 1)
        if edges:
            scores[~torch.isin(torch.arange(len(scores)), scores.argmax(0))] = -torch.inf
    scores = scores.clamp(-1e30, 1e30)
    if logits or not edges:
        own = sum(_at(scores, y, x) * share for y, x, share in _corners(grid, size, spans))
        if not edges:
            return own.softmax(0)

    cells = [
        max(min(t, p, 256 if logits else t), min(4 * t, 256, p // 2))
        for t, p in zip(grid, size, strict=True)
    ]
    members = [
        torch.nn.functional.one_hot((2 * torch.arange(p) + 1) * c // (2 * p)).double()
        for c, p in zip(cells, size, strict=True)
    ]
    photograph = pixels.permute(2, 0, 1).double()
    colours = (members[0] / members[0].sum(0)).T @ photograph @ (members[1] / members[1].sum(0))
    beliefs = _cell_beliefs(scores, _corners(grid, cells, spans), colours)
    votes = sum(
        share
        * _likeness(_at(colours, y, x), photograph, FILTER.pixel_contrast)
        * _at(beliefs, y, x)
        for y, x, share in _corners(cells, size, [(0, count) for count in cells])
    )
    votes /= votes.sum(0)
    return (own + FILTER.pixel_pull * votes).softmax(0) if logits else votes
