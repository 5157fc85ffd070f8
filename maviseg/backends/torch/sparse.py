"""Building and applying a CSR matrix with dense torch operations of fixed shape."""

from collections.abc import Callable

import torch
from torch import Tensor

from maviseg.backends.interface import Matrix

# Where embedding_bag is known to exist and to sum in a fixed order.
BAG_DEVICES = ("cpu", "cuda")
_PADDING_BAG = 256
_CHUNK_ELEMENTS = 2**22


def multiplier(row_offsets: Tensor, columns: Tensor, values: Tensor) -> Callable[[Tensor], Tensor]:
    """The function field → matrix @ field."""
    tokens, capacity = len(row_offsets) - 1, len(columns)
    if capacity == 0:
        return torch.zeros_like
    entries = torch.arange(capacity, device=columns.device, dtype=columns.dtype)
    if columns.device.type in BAG_DEVICES:
        # The unused tail goes into short bags of its own: a GPU sums each bag serially.
        offsets = torch.cat([row_offsets, entries[::_PADDING_BAG].maximum(row_offsets[-1])])
        return lambda field: torch.nn.functional.embedding_bag(
            columns, field, offsets, mode="sum", per_sample_weights=values
        )[:tokens]

    rows = torch.searchsorted(row_offsets, entries, right=True) - 1

    def multiply(field: Tensor) -> Tensor:
        total = field.new_zeros((tokens + 1, field.shape[1]))
        size = max(_CHUNK_ELEMENTS // field.shape[1], 1)
        for first in range(0, capacity, size):
            part = slice(first, first + size)
            total.index_add_(0, rows[part], field[columns[part]] * values[part, None])
        return total[:tokens]

    return multiply


def assemble(indices: Tensor, weights: Tensor) -> Matrix:
    """D^-½ max(W, Wᵀ) D^-½ from N×κ neighbour lists and their weights."""
    tokens, device = len(indices), indices.device
    starts = torch.arange(tokens + 1, device=device)
    own = starts[:-1, None]
    keys, order = torch.stack([own * tokens + indices, indices * tokens + own]).flatten().sort()
    weights = weights.flatten()[order % indices.numel()]

    # A mutual edge appears twice in a row. The first copy takes the larger weight, and the second
    # is sent to a spare slot at the end.
    capacity = len(keys)
    repeated = keys == keys.roll(1)
    weights = torch.where(repeated.roll(-1), weights.maximum(weights.roll(-1)), weights)
    slots = ((~repeated).cumsum(0) - 1).masked_fill_(repeated, capacity)
    keys = keys.new_full((capacity + 1,), tokens * tokens).scatter_(0, slots, keys)[:-1]
    weights = weights.new_zeros(capacity + 1).scatter_(0, slots, weights)[:-1]

    row_offsets = torch.searchsorted(keys, starts * tokens).int()
    rows, columns = (keys // tokens).clamp_(max=tokens - 1), (keys % tokens).int()
    degrees = multiplier(row_offsets, columns, weights)(weights.new_ones((tokens, 1)))[:, 0]
    scales = torch.where(degrees > 0, degrees.rsqrt(), 0)
    return row_offsets, columns, (weights * scales[rows] * scales[columns]).float()
