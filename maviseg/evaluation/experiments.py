"""The paper's experiments, as labelled variants of one base setting, and what else they measure."""

from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maviseg.core.graph import Graph, knn
from maviseg.core.staged import REFINE_DEFAULTS, Settings, StagedRefinement
from maviseg.harvesting.by_words import Recipe

NAMES = ("ablation", "sweeps", "layers", "convergence", "graph")
INTERACTIVE, GIVEN_BANK = "interactive", "given"

SWEEPS: dict[str, Sequence[Any]] = {
    "alpha": (0.5, 0.7, 0.8, 0.9),
    "neighbors": (15, 30, 60, 120, 240),
    "bandwidth_rank": (3, 5, 7, 10, 15),
    "blend": (0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.98),
    "prototype_weight": (0.0, 0.1, 0.5, 0.75, 1.0, 1.5, 2.0),
}
FRACTIONS = (0.005, 0.01, 0.02, 0.05, 0.1, 0.2)
TEMPERATURES = (0.1, 0.3, 1.0, 3.0)
POOL_SIZES = (150, 300, 450, 600)
ITERATIONS = (0, 1, 2, 3, 5, 8, 12, 20, 30, 50)
# Diffusion, ensemble, prototypes: the paper's row order.
ABLATION = ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1), (1, 1, 1))

DEFAULTS = {
    name: value for name, value in REFINE_DEFAULTS.items() if name in (*SWEEPS, "iterations")
}


@dataclass(frozen=True)
class Variant:
    steps: tuple[int, ...]  # which of the capture's timesteps are averaged
    bank: Recipe | str | None
    layer: int | None
    neighbors: int
    bandwidth_rank: int
    alpha: float
    blend: float
    iterations: int
    prototype_weight: float
    edges: bool = False  # whatever the run's read-out

    @property
    def key(self) -> str:
        """Stored records are filed under it."""
        return " ".join(map(str, astuple(self)[:-1])) + " edges" * self.edges

    def settings(self, backend: str) -> dict[str, Any]:
        return (
            REFINE_DEFAULTS
            | {name: getattr(self, name) for name in DEFAULTS}
            | {"backend": backend}
        )

    def unrefined(self) -> "Variant":
        """The conventional read-out: the middle timestep's scores alone."""
        return replace(self, steps=(self.steps[len(self.steps) // 2],), bank=None, iterations=0)


Row = tuple[dict[str, Any], Variant]


def _ablation_with_edges(base: Variant) -> Iterable[Row]:
    """The paper's rows, and then those that diffuse once more, read out along edges."""
    rows = list(_ablation(base))
    yield from ((labels | {"edges": False}, variant) for labels, variant in rows)
    for labels, variant in rows:
        if labels["diffusion"] and not labels["ensemble"]:
            yield labels | {"edges": True}, replace(variant, edges=True)


def _ablation(base: Variant) -> Iterable[Row]:
    for diffusion, ensemble, prototypes in ABLATION:
        variant = replace(
            base,
            iterations=base.iterations if diffusion else 0,
            steps=base.steps if ensemble else base.unrefined().steps,
            bank=base.bank if prototypes else None,
        )
        yield (
            {
                "diffusion": bool(diffusion),
                "ensemble": bool(ensemble),
                "prototypes": bool(prototypes),
            },
            variant,
        )


def _sweeps(base: Variant, pool: int) -> Iterable[Row]:
    def row(parameter: str, value: Any, **changes: Any) -> Row:
        return {"parameter": parameter, "value": value}, replace(base, **changes)

    for steps in dict.fromkeys([*((step,) for step in base.steps), base.steps]):
        yield row("timesteps", "+".join(str(step + 1) for step in steps), steps=steps)
    for parameter, values in SWEEPS.items():
        for value in values:
            yield row(parameter, value, **{parameter: value})
    if isinstance(base.bank, Recipe):
        sizes = sorted({min(each, pool) for each in POOL_SIZES})
        swept: list[Sequence[Any]] = [FRACTIONS, TEMPERATURES, sizes]
        for parameter, values in zip(Recipe._fields, swept, strict=True):
            for value in values:
                yield row(parameter, value, bank=base.bank._replace(**{parameter: value}))


def _layers(base: Variant, layers: Sequence[int]) -> Iterable[Row]:
    for layer in layers:
        # A bank belongs to the mean over layers, not to any one of them.
        variant = replace(base, layer=layer, bank=None)
        yield {"layer": layer, "refined": False, "prototypes": False}, variant.unrefined()
        yield {"layer": layer, "refined": True, "prototypes": False}, variant


def transfer(base: Variant, pools: Iterable[str]) -> list[Row]:
    """No bank, the run's own, and one from each other pool, which goes by that pool's name."""
    banks = {"none": None, "own": base.bank} | {name: f"pool {name}" for name in pools}
    return [({"pool": name}, replace(base, bank=bank)) for name, bank in banks.items()]


def plan(
    names: Iterable[str], base: Variant, pool: int, layers: Sequence[int], edges: bool
) -> dict[str, list[Row]]:
    rows = {
        "ablation": _ablation_with_edges(base) if edges else _ablation(base),
        "sweeps": _sweeps(base, pool),
        "layers": _layers(base, layers),
        "convergence": (({"iterations": t}, replace(base, iterations=t)) for t in ITERATIONS),
        "graph": (({"neighbors": k}, replace(base, neighbors=k)) for k in SWEEPS["neighbors"]),
    }
    return {name: list(rows[name]) for name in NAMES if name in names}


def residuals(
    graph: Graph, fused: Tensor, alpha: float, steps: Sequence[int]
) -> list[float | None]:
    """‖F(t) − F(t−1)‖ / ‖F(t)‖ at each of `steps`, in float64 since they get very small."""
    matrix = Graph(
        graph.row_offsets.cpu(), graph.columns.cpu(), graph.values.cpu().double()
    ).to_sparse_csr()
    current = fused = fused.cpu().double()
    history: list[float | None] = [None]
    for _ in range(max(steps)):
        current, previous = alpha * (matrix @ current) + (1 - alpha) * fused, current
        history.append(float((current - previous).norm() / current.norm().clamp(min=1e-300)))
    return [history[step] for step in steps]


def locality(
    refinement: StagedRefinement, settings: Settings, pixels_by_token: np.ndarray
) -> dict[str, Any]:
    """The mean degree, and how much of each present class's affinity stays within it."""
    from scipy import sparse

    found = knn(refinement.features, settings["neighbors"], time_dim=0, backend=settings["backend"])
    distances, indices = found[0].cpu().double(), found[1].cpu()
    tokens, neighbors = indices.shape
    bandwidths = distances[:, min(settings["bandwidth_rank"], neighbors) - 1].clamp(min=1e-6)
    weights = torch.exp(-distances.square() / (bandwidths[:, None] * bandwidths[indices]))
    rows = np.arange(tokens).repeat(neighbors)
    directed = sparse.csr_array(
        (weights.flatten().numpy(), (rows, indices.flatten().numpy())), (tokens, tokens)
    )
    affinity = directed.maximum(directed.T)

    owner = np.where(pixels_by_token.any(1), pixels_by_token.argmax(1), -1)
    members = (owner[:, None] == np.unique(owner[owner >= 0])).astype(float)
    shares = ((affinity @ members) * members).sum(0) / np.maximum(affinity.sum(1) @ members, 1e-300)
    return {
        "degree": int(refinement.build_graph(settings).row_offsets[-1]) / tokens,
        "in_class": shares.tolist(),
        "concentration": (shares / members.mean(0)).tolist(),
    }
