"""Tile sizes, from a table: autotuning would stall on every new shape.

They compile without spills and fit the shared memory of every target in tests/gpu. None has been
timed on a GPU.
"""

from typing import NamedTuple

import triton


class Tile(NamedTuple):
    constants: dict[str, int]
    warps: int
    stages: int = 1

    def __getattr__(self, name: str) -> int:
        try:
            return self.constants[name]
        except KeyError:
            raise AttributeError(name) from None

    def launch_options(self) -> dict[str, int]:
        options = {"num_warps": self.warps, "num_stages": self.stages, "enable_fp_fusion": True}
        return self.constants | options


# The narrowed rows are padded to these multiples, so the products' loops need no masks.
TOKEN_MULTIPLE = 256
CHANNEL_MULTIPLE = 128

NARROW = Tile({"ROWS": 8, "CHANNELS": CHANNEL_MULTIPLE}, warps=4)
SIMILARITY = Tile({"ROWS": 32, "CONCEPTS": 32, "DEPTH": 128}, warps=4, stages=2)
AFFINITY = Tile({"EDGES": 512}, warps=4)
DIFFUSION = Tile({"ROWS": 8, "EDGES": 32, "CONCEPTS": 32}, warps=8)
# By the number of keys kept per row, which is also the tile's width. 64 × 128 spills on sm_80,
# as does 128 × 64 at depth 64 with Triton 3.7, and 32 × 256 takes over twice as long to compile as
# 16 × 256.
SEARCH = {
    64: Tile({"ROWS": 128, "KEEP": 64, "DEPTH": 32}, warps=8, stages=4),
    128: Tile({"ROWS": 32, "KEEP": 128, "DEPTH": 64}, warps=8, stages=3),
    256: Tile({"ROWS": 16, "KEEP": 256, "DEPTH": 32}, warps=8, stages=3),
}
MERGE = {keep: Tile({"ROWS": 1024 // keep, "KEEP": keep}, warps=4) for keep in SEARCH}
MAX_NEIGHBORS = max(SEARCH)

# Each split stores N × KEEP keys of 8 bytes.
_MAX_SPLITS = 8


def keys_kept(neighbors: int) -> int:
    return min(keep for keep in SEARCH if keep >= neighbors)


def column_splits(row_blocks: int, column_tiles: int, processors: int) -> int:
    """The fewest splits that finish about soonest, with one program on a processor at a time."""

    def duration(splits: int) -> float:
        waves = triton.cdiv(row_blocks * splits, processors)
        return waves * triton.cdiv(column_tiles, splits) * (1 + 0.02 * splits)

    return min(range(1, min(_MAX_SPLITS, column_tiles) + 1), key=duration)
