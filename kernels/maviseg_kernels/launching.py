"""Launching kernels with little work on the host.

`kernel[grid](...)` works out which compiled variant it needs on every call, and that takes several
times as long as the launch. Here the variant is remembered by the arguments' types and values.
"""

import functools
from collections.abc import Callable
from typing import Any

import triton

from maviseg_kernels import INTERPRETED

_MOST_REMEMBERED = 4096
_SCALARS = {int, float, bool, type(None)}
_variants: dict[tuple, tuple[Any, list[int]]] = {}


def launch(
    kernel: Any, grid: tuple[int, ...], *arguments: Any, tile: dict[str, int]
) -> Callable[..., None]:
    """The tile's constants are the kernel's last parameters.

    Returns a function that launches it again, with other values for its first few arguments. Those
    must be tensors like the ones they replace, or floats.
    """
    if INTERPRETED:
        kernel[grid](*arguments, **tile)
        return lambda *first: kernel[grid](*first, *arguments[len(first) :], **tile)
    driver = triton.runtime.driver.active
    device = driver.get_current_device()
    values, key = _addresses(arguments), [id(kernel), id(tile), device]
    for argument, value in zip(arguments, values, strict=True):
        if argument is not value:
            key += argument.dtype, value % 16  # Triton specialises on a pointer's alignment
        elif not isinstance(value, float):
            key.append(value)
    known = _variants.get(tuple(key))
    if known is None:
        if len(_variants) >= _MOST_REMEMBERED:
            _variants.clear()
        constants = [tile[name] for name in kernel.arg_names[len(arguments) :]]
        compiled = kernel.run(*arguments, grid=grid, warmup=True, **tile)
        known = _variants[tuple(key)] = compiled, constants
    run = functools.partial(known[0][(*grid, 1, 1)[:3]], stream=driver.get_current_stream(device))
    values += known[1]
    run(*values)
    return lambda *first: run(*_addresses(first), *values[len(first) :])


def _addresses(arguments: tuple) -> list[Any]:
    return [each.data_ptr() if type(each) not in _SCALARS else each for each in arguments]
