"""Launching kernels with little work on the host.

`kernel[grid](...)` works out which compiled variant it needs on every call, and that takes several
times as long as the launch. So a stage's launcher runs only once for each form of input, on arrays
that hold no data, and leaves a *plan*. A call then allocates the plan's arrays and launches.

It hands addresses to Triton's own launcher, which is private. Where that has changed, it warns and
goes back to `kernel[grid](...)`.
"""

import functools
import math
import operator
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from maviseg_kernels import INTERPRETED
from maviseg_kernels.compiling import compile_variant

_MOST_PLANS = 1024


class _Form(NamedTuple):
    """All that a plan may depend on, of a tensor."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    strides: tuple[int, ...]
    misalignment: int


@dataclass(eq=False)
class Array:
    """A tensor, as a launcher sees it. Triton reads it as one too, to specialise a kernel."""

    plan: "_Plan"
    number: int
    shape: tuple[int, ...]
    dtype: torch.dtype
    strides: tuple[int, ...]
    misalignment: int

    def new_empty(self, shape: tuple[int, ...], dtype: torch.dtype | None = None) -> "Array":
        strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        return self.plan.add(_Form(shape, dtype or self.dtype, strides, 0))

    def data_ptr(self) -> int:
        return self.misalignment

    def ptr_range(self) -> int:
        """In bytes. On AMD's GPUs, arrays under 2 GiB get cheaper loads."""
        last = sum(
            (length - 1) * step for length, step in zip(self.shape, self.strides, strict=True)
        )
        return (last + 1) * self.dtype.itemsize


class _Launch(NamedTuple):
    kernel: Any
    grid: tuple[int, ...]
    arguments: tuple
    tile: dict[str, int]
    as_before: bool


def launch(
    kernel: Any,
    grid: tuple[int, ...],
    *arguments: Any,
    tile: dict[str, int],
    as_before: bool = False,
) -> None:
    """Adds to the plan of the first argument. The tile's constants are the last parameters.

    `as_before` says that the last launch's compiled variant serves, which spares looking for one.
    """
    arguments[0].plan.launches.append(
        _Launch(kernel, (*grid, 1, 1)[:3], arguments, tile, as_before)
    )


class _Listener:
    """Stands in for a compiled kernel, to hear how Triton itself calls the launcher."""

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled
        self.heard: tuple = ()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._compiled, name)

    def run(self, *arguments: Any) -> None:
        self.heard = arguments


def _handles(compiled: Any) -> tuple:
    """What the launcher takes between the stream and the kernel's own arguments."""
    listener, grid, stream, argument = _Listener(compiled), (0, 2, 3), object(), object()
    type(compiled).__getitem__(listener, grid)(argument, stream=stream)
    handles = compiled.function, compiled.packed_metadata
    if listener.heard[:6] != (*grid, stream, *handles) or listener.heard[9:] != (argument,):
        raise TypeError("it takes other arguments")
    return *handles, None, None, None  # the launch's description, and a profiler's two hooks


def _is_profiled() -> bool:
    hook = triton.knobs.runtime.launch_enter_hook  # in later Tritons, a chain of them
    return bool(getattr(hook, "calls", hook))


class _Plan:
    launcher_has_changed = False

    def __init__(self, launcher: Callable[..., Any], arguments: Sequence[Any]) -> None:
        self.arrays: list[Array] = []
        self.launches: list[_Launch] = []
        given = [self.add(each) if isinstance(each, _Form) else each for each in arguments]
        inputs = len(self.arrays)
        self._results = [array.number for array in launcher(*given)]
        self._new = [(array.shape, array.dtype) for array in self.arrays[inputs:]]
        # Launches pick their arguments from one list: the addresses, the stream, and then these.
        self._constants: list[Any] = []
        self._direct: list[tuple[Any, Callable[[list], tuple]]] = []
        variants = []
        for each in () if INTERPRETED else self.launches:
            if not each.as_before:
                compiled = compile_variant(each.kernel, each.arguments, each.tile)
            variants.append(compiled)
        try:
            self._direct = list(map(self._prepare, self.launches, variants))
        except (AttributeError, TypeError) as error:
            _give_up_direct_launches(error)

    def add(self, form: _Form) -> Array:
        self.arrays.append(Array(self, len(self.arrays), *form))
        return self.arrays[-1]

    def _prepare(self, each: _Launch, compiled: Any) -> tuple[Any, Callable[[list], tuple]]:
        constants = [each.tile[name] for name in each.kernel.arg_names[len(each.arguments) :]]
        places = [*map(self._place, each.grid), len(self.arrays)]
        places += map(self._place, (*_handles(compiled), *each.arguments, *constants))
        return compiled.run, operator.itemgetter(*places)

    def _place(self, argument: Any) -> int:
        if isinstance(argument, Array):
            return argument.number
        self._constants.append(argument)
        return len(self.arrays) + len(self._constants)

    def run(self, tensors: list[Tensor], stream: int | None) -> list[Tensor]:
        allocate = tensors[0].new_empty
        tensors += [allocate(*shape, dtype=dtype) for shape, dtype in self._new]
        if INTERPRETED or not self._launch_directly(tensors, stream):
            for kernel, grid, arguments, tile, _ in self.launches:
                given = (tensors[a.number] if isinstance(a, Array) else a for a in arguments)
                kernel[grid](*given, **tile)
        return [tensors[number] for number in self._results]

    def _launch_directly(self, tensors: list[Tensor], stream: int | None) -> bool:
        """If it stops part of the way, all can be launched again: none writes to an input."""
        try:
            if _Plan.launcher_has_changed or _is_profiled():
                return False
            values = [*(each.data_ptr() for each in tensors), stream, *self._constants]
            for run, pick in self._direct:
                run(*pick(values))
        except (AttributeError, TypeError) as error:
            _give_up_direct_launches(error)
        return not _Plan.launcher_has_changed


def _give_up_direct_launches(error: Exception) -> None:
    if not _Plan.launcher_has_changed:
        _Plan.launcher_has_changed = True
        warnings.warn(
            "maviseg launches its kernels through Triton's public interface, which takes the host "
            f"longer, because Triton {triton.__version__} has changed its launcher ({error})",
            RuntimeWarning,
            stacklevel=1,
        )


@functools.lru_cache(maxsize=_MOST_PLANS)
def _plan(launcher: Callable[..., Any], device: int | None, *arguments: Any) -> _Plan:
    return _Plan(launcher, arguments)


def planned(launcher: Callable[..., Sequence[Array]]) -> Callable[..., list[Tensor]]:
    """Makes a function of tensors from one of `Array`s. Its other arguments must be hashable."""

    @functools.wraps(launcher)
    def call(*arguments: Any) -> list[Tensor]:
        device = stream = None
        if not INTERPRETED:
            driver = triton.runtime.driver.active
            device = driver.get_current_device()
            stream = driver.get_current_stream(device)
        tensors, forms = [], []
        for each in arguments:
            if isinstance(each, Tensor):
                tensors.append(each)
                each = _Form(each.shape, each.dtype, each.stride(), each.data_ptr() % 16)
            forms.append(each)
        return _plan(launcher, device, *forms).run(tensors, stream)

    return call
