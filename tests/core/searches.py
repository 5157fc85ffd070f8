"""The native search with its plan in view, and features that are hard on it."""

import torch

from maviseg.backends import cpu as cpu_backend
from maviseg.backends.faults import Faults
from tests.support import clustered


def search(features, neighbors, basis_size=-1, rounded=False):
    (distances, indices, _), (report,) = cpu_backend.knn_with_reports(
        features[None, None], None, neighbors, Faults(True, features.device), basis_size, rounded
    )
    return distances[0], indices[0], report


def near_ties(lead):
    """Tokens i + 40 and i + 80 are the partners of token i < 40. The second's cosine leads."""
    own, first, second = torch.linalg.qr(torch.randn(1024, 120).double()).Q.T.chunk(3)
    cosine = 0.3 + lead
    partners = 0.3 * own + 0.91**0.5 * first, cosine * own + (1 - cosine**2) ** 0.5 * second
    return torch.cat([own, *partners])


def duplicates(tokens, channels):
    return clustered(tokens // 7 + 1, channels)[torch.randint(tokens // 7 + 1, (tokens,))]


def tight_clusters(tokens, channels):
    return clustered(tokens, channels, clusters=3, spread=1e-4, noise=1e-5)


def outliers(tokens, channels):
    features = clustered(tokens, channels, clusters=1, spread=1e-2, noise=1e-4)
    features[::17] = torch.randn_like(features[::17])
    return features


def low_rank(tokens, channels):
    return torch.randn(tokens, 3) @ torch.randn(3, channels)


def spikes(tokens, channels):
    features = 1e-3 * torch.randn(tokens, channels)
    features[range(tokens), torch.randint(min(channels, 4), (tokens,))] = torch.randn(tokens).sign()
    return features


def lattice(tokens, channels):
    """Ties everywhere, and some zero rows."""
    return (torch.rand(tokens, channels) < 2 / channels).float()


def equidistant(tokens, channels):
    """Dense rows, most of which lie within rounding of one distance."""
    axes = torch.linalg.qr(torch.randn(channels, min(tokens, channels))).Q.T
    return axes[torch.arange(tokens) % len(axes)] + 1e-6 * torch.randn(tokens, channels)


def graded(tokens, channels):
    return torch.randn(tokens, channels) * torch.logspace(0, -6, channels)


FAMILIES = [
    clustered,
    duplicates,
    tight_clusters,
    outliers,
    low_rank,
    spikes,
    lattice,
    equidistant,
    graded,
    torch.randn,
]
