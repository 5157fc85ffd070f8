"""Bitonic networks along the rows of a tile of int64 keys.

`tl.sort` and `tl.topk` exchange through a custom reduction, which the interpreter runs one element
at a time. A sum compiles to the same shuffles and is interpreted as one array operation.
"""

import triton
import triton.language as tl


@triton.jit
def _exchange(keys: tl.tensor, descending: tl.tensor, GAP: tl.constexpr) -> tl.tensor:
    """Orders each pair of keys that lie GAP apart."""
    ROWS: tl.constexpr = keys.shape[0]
    WIDTH: tl.constexpr = keys.shape[1]
    pairs = tl.reshape(keys, (ROWS, WIDTH // (2 * GAP), 2, GAP))
    other = tl.reshape(tl.sum(pairs, 2, keep_dims=True) - pairs, (ROWS, WIDTH))
    wants_larger = ((tl.arange(0, WIDTH) & GAP) != 0) != descending
    return tl.where((keys < other) == wants_larger[None, :], other, keys)


@triton.jit
def _merge_runs(keys: tl.tensor, descending: tl.tensor, LEVEL: tl.constexpr) -> tl.tensor:
    """Sorts each bitonic run of 2^LEVEL keys."""
    for step in tl.static_range(LEVEL):
        keys = _exchange(keys, descending, 1 << (LEVEL - 1 - step))
    return keys


@triton.jit
def sort_descending(keys: tl.tensor) -> tl.tensor:
    columns = tl.arange(0, keys.shape[1])
    for level in tl.static_range(1, 10):
        if (1 << level) <= keys.shape[1]:
            keys = _merge_runs(keys, (columns & (1 << level)) == 0, level)
    return keys


@triton.jit
def smallest_half(ascending: tl.tensor, descending: tl.tensor) -> tl.tensor:
    """The smaller half of two sorted tiles' keys, in ascending order."""
    keys = tl.minimum(ascending, descending)
    for level in tl.static_range(1, 10):
        if (1 << level) == keys.shape[1]:
            keys = _merge_runs(keys, tl.arange(0, keys.shape[1]) < 0, level)
    return keys
