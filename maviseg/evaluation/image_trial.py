"""Every variant of a run, from a single capture of one image."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maviseg.capture.capture import Capture
from maviseg.core.graph import Graph, build_graph, diffuse, knn
from maviseg.core.prototypes import PrototypeBank
from maviseg.core.refinement import refine
from maviseg.evaluation.experiments import Variant


class ImageTrial:
    """Variants that differ only after the graph, or only after the fused scores, share it."""

    def __init__(
        self,
        captures: Mapping[int | None, Capture],
        banks: Mapping[Any, PrototypeBank],
        backend: str = "auto",
    ) -> None:
        self._captures, self._banks, self._backend = captures, banks, backend
        self._graphs: dict[tuple, Graph] = {}
        self._fused_scores: dict[tuple, Tensor] = {}

    def _stacks(self, variant: Variant) -> tuple[Tensor, Tensor]:
        scores, features = self._captures[variant.layer].stacks()
        steps = slice(variant.steps[0], variant.steps[-1] + 1)
        return scores[steps], features[steps]

    def _graph(self, v: Variant) -> Graph:
        key = v.layer, v.steps, v.neighbors, v.bandwidth_rank
        if key not in self._graphs:
            features = self._stacks(v)[1]
            self._graphs[key] = build_graph(
                features,
                v.neighbors,
                bandwidth_rank=v.bandwidth_rank,
                time_dim=0,
                backend=self._backend,
            )
        return self._graphs[key]

    def _fuse_scores(self, v: Variant) -> Tensor:
        key = v.layer, v.steps, v.bank, v.prototype_weight
        if key not in self._fused_scores:
            concepts, bank = self._captures[None].concepts, self._banks.get(v.bank)
            # An image may hold none of the bank's concepts; all then keep their text scores.
            rows = None if bank is None else bank.rows_for(concepts).numpy()
            self._fused_scores[key] = refine(
                *self._stacks(v),
                rows,
                time_dim=0,
                backend=self._backend,
                iterations=0,
                prototype_weight=v.prototype_weight,
            )
        return self._fused_scores[key]

    def field(self, v: Variant) -> Tensor:
        if v.iterations == 0:
            return self._fuse_scores(v)
        return diffuse(
            self._graph(v),
            self._fuse_scores(v),
            alpha=v.alpha,
            blend=v.blend,
            iterations=v.iterations,
            backend=self._backend,
        )

    def residuals(self, v: Variant, steps: Sequence[int]) -> list[float | None]:
        """‖F(t) − F(t−1)‖ / ‖F(t)‖ at each of `steps`, in float64 since they get very small."""
        graph = self._graph(v)
        matrix = Graph(
            graph.row_offsets.cpu(), graph.columns.cpu(), graph.values.cpu().double()
        ).to_sparse_csr()
        current = fused = self._fuse_scores(v).cpu().double()
        history: list[float | None] = [None]
        for _ in range(max(steps)):
            current, previous = v.alpha * (matrix @ current) + (1 - v.alpha) * fused, current
            history.append(float((current - previous).norm() / current.norm().clamp(min=1e-300)))
        return [history[step] for step in steps]

    def locality(self, v: Variant, pixels_by_token: np.ndarray) -> dict[str, Any]:
        """The mean degree, and how much of each present class's affinity stays within it."""
        from scipy import sparse

        found = knn(self._stacks(v)[1], v.neighbors, time_dim=0, backend=self._backend)
        distances, indices = found[0].cpu().double(), found[1].cpu()
        tokens, neighbors = indices.shape
        bandwidths = distances[:, min(v.bandwidth_rank, neighbors) - 1].clamp(min=1e-6)
        weights = torch.exp(-distances.square() / (bandwidths[:, None] * bandwidths[indices]))
        rows = np.arange(tokens).repeat(neighbors)
        directed = sparse.csr_array(
            (weights.flatten().numpy(), (rows, indices.flatten().numpy())), (tokens, tokens)
        )
        affinity = directed.maximum(directed.T)

        owner = np.where(pixels_by_token.any(1), pixels_by_token.argmax(1), -1)
        members = (owner[:, None] == np.unique(owner[owner >= 0])).astype(float)
        shares = ((affinity @ members) * members).sum(0) / np.maximum(
            affinity.sum(1) @ members, 1e-300
        )
        return {
            "degree": int(self._graph(v).row_offsets[-1]) / tokens,
            "in_class": shares.tolist(),
            "concentration": (shares / members.mean(0)).tolist(),
        }
