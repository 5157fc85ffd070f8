"""Tile sizes, from a table: autotuning would stall on every new shape.

They were chosen on an H100, among those that spill a few words at most and fit the shared memory of
every target in tests/gpu.
"""

from types import SimpleNamespace

from maviseg_kernels import INTERPRETED

# The narrowed rows are padded to this many channels, so the products' loops need no masks.
CHANNEL_MULTIPLE = 128
# Tokens whose distances to a row are reduced to their best four together.
GROUP = 16
# Columns that a row meets between two selections. It bounds the survivors at 4 kB a token.
BAND = 4096
# Ranks on either side of the last place whose order is checked against the input.
SETTLED_RANKS = 8
MAX_NEIGHBORS = 256


def list_width(neighbors: int) -> int:
    """The keys kept for a token. Slack beyond κ lets the bisection stop early."""
    return next(width for width in (128, 256, 512) if width >= neighbors + SETTLED_RANKS)


def _tile(warps: int, stages: int = 1, fusing: bool = True, **constants: int) -> dict[str, int]:
    """Turn `fusing` off where several lanes store one sum of products, or their bits may differ."""
    return constants | {"num_warps": warps, "num_stages": stages, "enable_fp_fusion": fusing}


ON_GPU = SimpleNamespace(
    scales=_tile(1, fusing=False, ROWS=1, CHANNELS=512),
    centre=_tile(4, fusing=False, ROWS=16, CHANNELS=64),
    narrow=_tile(1, ROWS=1, CHANNELS=512),
    norms=_tile(4, 4, ROWS=64, CONCEPTS=32, DEPTH=64),
    distances=_tile(8, 3, SIDE=128, DEPTH=64),
    # Triton 3.9 fails to pipeline a product whose operand is a broadcast.
    select=_tile(1, ROWS=1, DEPTH=128),
    settle=_tile(1, ROWS=1, CHANNELS=512),
    settle_means=_tile(1, ROWS=1, CHANNELS=256),  # averaging timesteps takes registers
    vector=_tile(8, LENGTH=2048),
    scores=_tile(4, ROWS=16, CONCEPTS=32),
    median=_tile(8, LENGTH=2048),
    pack=_tile(4, ROWS=4, EDGES=32),
    diffuse=_tile(1, ROWS=1, CHUNK=16, CONCEPTS=32, LENGTH=512),
    gaps=_tile(4, TOKENS=32, CONCEPTS=32),
    colours=_tile(4, CELLS=128, ACROSS=4),
    contenders=_tile(4, fusing=False, CELLS=128),
    mean_field=_tile(4, fusing=False, CELLS=32),
    pixels=_tile(1, fusing=False, PIXELS=32),
)
# The interpreter pays for each operation and hardly for its size, so it gets taller tiles.
IN_INTERPRETER = SimpleNamespace(
    **vars(ON_GPU)
    | {
        "scales": _tile(4, ROWS=256, CHANNELS=512),
        "centre": _tile(4, ROWS=16, CHANNELS=1024),
        "narrow": _tile(4, ROWS=256, CHANNELS=512),
        "norms": _tile(4, ROWS=128, CONCEPTS=32, DEPTH=128),
        "distances": _tile(8, SIDE=256, DEPTH=128),
        "select": _tile(1, ROWS=256, DEPTH=128),
        "settle": _tile(1, ROWS=256, CHANNELS=512),
        "settle_means": _tile(1, ROWS=256, CHANNELS=512),
        "scores": _tile(4, ROWS=512, CONCEPTS=32),
        "pack": _tile(4, ROWS=256, EDGES=128),
        "diffuse": _tile(1, ROWS=256, CHUNK=64, CONCEPTS=32, LENGTH=512),
        "gaps": _tile(4, TOKENS=1024, CONCEPTS=32),
        "colours": _tile(4, CELLS=1024, ACROSS=8),
        "contenders": _tile(4, CELLS=1024),
        "mean_field": _tile(4, CELLS=512),
        "pixels": _tile(4, PIXELS=2048),
    }
)
TILES = IN_INTERPRETER if INTERPRETED else ON_GPU


def divide_up(count: int, size: int) -> int:
    # triton.cdiv is a compile-time function, and takes microseconds when called on the host.
    return -(-count // size)
