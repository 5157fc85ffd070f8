"""What a backend implements, for one image. Backends are modules with these functions."""

from typing import Protocol

from torch import Tensor

# int32 row offsets (N + 1), then int32 columns and float32 values (2·N·κ, zero past the last row).
Matrix = tuple[Tensor, Tensor, Tensor]


class BackendUnavailableError(RuntimeError):
    pass


class Backend(Protocol):
    def knn(
        self, features: Tensor, prototypes: Tensor | None, neighbors: int, check_finite: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """All that needs the T×N×d features: N×κ distances and indices, and N×K similarities.

        κ may be 0, and K is 0 without prototypes.
        """

    def fuse_scores(
        self, scores: Tensor, similarities: Tensor, matched: Tensor | None, weight: float
    ) -> Tensor:
        """S̃ from T×N×K scores. `matched` marks the concepts that have a prototype."""

    def build_graph(self, distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Matrix:
        """P from contiguous neighbour lists, with columns sorted in each row."""

    def diffuse(
        self, matrix: Matrix, field: Tensor, alpha: float, blend: float, iterations: int
    ) -> Tensor:
        """H from a contiguous float32 field, for at least one iteration."""
