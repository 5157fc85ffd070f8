"""What Triton specialises on in an array: its dtype, its alignment and its strides' kinds."""

from typing import NamedTuple

import torch
from torch import Tensor

_ALIGNMENT = 16


def kind_of(number: int) -> int:
    """Triton tells three kinds of integer apart. This is the least positive one of each."""
    return 1 if number == 1 else 2 if number % _ALIGNMENT else _ALIGNMENT


class Layout(NamedTuple):
    dtype: torch.dtype
    aligned: bool = True
    stride_kinds: tuple[int, ...] | None = None  # None for a contiguous array

    @classmethod
    def of(cls, array: Tensor, strides: tuple[int, ...]) -> "Layout":
        return cls(array.dtype, array.data_ptr() % _ALIGNMENT == 0, tuple(map(kind_of, strides)))

    @classmethod
    def once_contiguous(cls, array: Tensor) -> "Layout":
        return cls(array.dtype, array.data_ptr() % _ALIGNMENT == 0 or not array.is_contiguous())

    def arrange(self, values: Tensor, device: torch.device) -> Tensor:
        """A copy of the values in this layout. If two axes have stride 1, some overwrite others."""
        strides, size = list(values.stride()), values.numel()
        if kinds := self.stride_kinds:
            size = 1
            for axis in sorted(range(values.ndim), key=lambda axis: (kinds[axis] > 1, -axis)):
                strides[axis] = 1 if kinds[axis] == 1 else size
                while kind_of(strides[axis]) != kinds[axis]:
                    strides[axis] += 1
                size += (values.shape[axis] - 1) * strides[axis]
        storage = torch.zeros(size + 1, dtype=self.dtype, device=device)
        return storage.as_strided(values.shape, strides, int(not self.aligned)).copy_(values)
