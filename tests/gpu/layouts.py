"""The same values in awkward layouts. Any gaps hold NaN, so that a stray load shows."""

import torch


def _among_nans(array, start, step):
    *rows, width = array.shape
    wide = array.new_full((*rows, 2 * width + 16), torch.nan)
    return wide[..., start : start + step * width : step].copy_(array)


def every_other(array):
    return _among_nans(array, 0, 2)


def unaligned(array):
    return _among_nans(array, 1, 1)


def transposed(array):
    return array.mT.contiguous().mT
