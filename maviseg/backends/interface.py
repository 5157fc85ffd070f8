"""What a backend implements. Backends are modules, and their arrays have a batch axis first."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from maviseg.backends.faults import Faults
from maviseg.backends.sampling import ReadoutPlan

# int32 row offsets (N + 1), then int32 columns and float32 values (2·N·κ, zero past the last row).
Matrix = tuple[Tensor, Tensor, Tensor]


def empty_matrix(distances: Tensor) -> Matrix:
    *batch, tokens, neighbors = distances.shape
    return (
        distances.new_empty((*batch, tokens + 1), dtype=torch.int32),
        distances.new_empty((*batch, 2 * tokens * neighbors), dtype=torch.int32),
        distances.new_empty((*batch, 2 * tokens * neighbors)),
    )


class ScoreLimits(NamedTuple):
    """How `fuse_scores` treats extreme scores. docs/reference/refine.md explains the rules."""

    # A column is ruled out if it lies under this value, as the usual masks from −1e4 down do...
    mask_value: float = -8192.0
    # ...and this many times further from 0 than any token's best score.
    mask_ratio: float = 64.0
    # In margins. On top of a larger offset float32 would round scores by over 0.2% of a margin.
    widest_offset: float = 32768.0
    # Of the fused field, leaving diffusion room below float32's limit.
    largest: float = 1e35


SCORE_LIMITS = ScoreLimits()


def warn_of_fallback(device: torch.device, reason: str) -> None:
    message = f"maviseg is using its slower torch backend on {device}, because {reason}"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


class Backend(Protocol):
    """One may also have `all_stages`, which `refine` calls in place of the first four.

    An `out` is contiguous and starts on 16 bytes. A stage may return it, filled with its result.
    """

    def knn(
        self,
        features: Tensor,
        prototypes: Tensor | None,
        neighbors: int,
        faults: Faults,
        rounded: bool = False,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """All that needs the T×N×d features: N×κ distances and indices, and N×K similarities.

        κ may be 0, and K is 0 without prototypes. `rounded` is for distances that will only weigh
        edges: a backend may then take them between rounded rows, within the contract on H.
        """

    def fuse_scores(
        self,
        scores: Tensor,
        similarities: Tensor,
        prototypes: Tensor | None,
        weight: float,
        faults: Faults,
    ) -> Tensor:
        """S̃ from T×N×K scores. A zero row of `prototypes` means that a concept has none."""

    def build_graph(self, distances: Tensor, indices: Tensor, bandwidth_rank: int) -> Matrix:
        """P from contiguous neighbour lists with κ > 0, with columns sorted in each row."""

    def diffuse(
        self,
        matrix: Matrix,
        field: Tensor,
        alpha: float,
        blend: float,
        iterations: int,
        faults: Faults,
        out: Tensor | None = None,
    ) -> Tensor:
        """H from a contiguous float32 field, for at least one iteration.

        The matrix is contiguous too, and has a graph for each image or one for all.
        """

    def upsample(
        self,
        scores: Tensor,
        pixels: Tensor | None,
        plan: ReadoutPlan,
        classes: Sequence[int] | None,
        faults: Faults,
        out: Tensor | None = None,
    ) -> Tensor:
        """Labels from K×h×w scores, or probabilities of `classes`. Bilinear without `pixels`."""
