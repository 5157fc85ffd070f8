"""Making a `torch.library` operator of a function, so that torch.compile treats it as opaque."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from maviseg.backends import threads
from maviseg.backends.faults import Faults

_library = torch.library.Library("maviseg", "DEF")
# With this tag torch.compile keeps an operator out of its CUDA graphs. It came with torch 2.8.
_WAITS = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []


def _main_memory_lacked(error: Exception) -> str | None:
    """A GPU's shortage has a kind of its own, which callers catch, and which names the size."""
    if isinstance(error, MemoryError):
        return str(error) if "no room" in str(error) else "no room for its working lists"
    wanted = re.search(r"DefaultCPUAllocator: .* allocate (\d+) bytes", str(error))
    return wanted and f"no room for {wanted[1]} more bytes"


def _define(
    name: str, signature: str, call: Callable[..., Any], fake: Callable[..., Any]
) -> Callable[..., Any]:
    """A call that checks goes to the overload `checking`, which is marked as waiting."""
    overloads: dict[str, list[torch.Tag]] = {name: []}
    if checks_faults := "bool check_finite)" in signature:
        overloads[f"{name}.checking"] = _WAITS
    # torch.library.custom_op would import the whole compiler on the first eager call.
    for overload, tags in overloads.items():
        _library.define(f"{overload}({signature}", tags=(torch.Tag.pt2_compliant_tag, *tags))
        _library.impl(overload, call, "CompositeExplicitAutograd")
        torch.library.register_fake(f"maviseg::{overload}", fake, lib=_library)
    packet = getattr(torch.ops.maviseg, name)
    default, checking = packet.default, packet.checking if checks_faults else packet.default
    return lambda *arguments: (checking if arguments[-1] else default)(*arguments)


def register(
    schema: str, run: Callable[..., Any], fake: Callable[..., Any], takes_out: bool = False
) -> Callable[..., Any]:
    """The last argument is `backend`, or `check_finite` after it, which `run` gets as a `Faults`.

    If it `takes_out`, so does `run`, as a backend's stages do.
    """
    name, signature = schema.split("(", 1)
    checks_faults = "bool check_finite)" in signature

    def checked(first: Tensor, *rest: Any, **out: Tensor) -> Any:
        faults = Faults(rest[-1], first.device)
        result = run(first, *rest[:-1], faults, **out)
        faults.raise_any()
        return result

    def call(*arguments: Any, **out: Tensor) -> Any:
        try:
            with threads.limit_torch(backend=arguments[-2 if checks_faults else -1]):
                return (checked if checks_faults else run)(*arguments, **out)
        except (MemoryError, RuntimeError) as error:
            if not (shortage := _main_memory_lacked(error)):
                raise
            shapes = ("×".join(map(str, a.shape)) for a in arguments if isinstance(a, Tensor))
            where = f"{name.lstrip('_')}, on arrays of {' and '.join(shapes)}"
            raise MemoryError(f"out of memory in {where}: {shortage}") from error

    def call_into(out: Tensor, *arguments: Any) -> None:
        direct = out.is_contiguous() and out.data_ptr() % 16 == 0
        result = call(*arguments, out=out) if direct else call(*arguments)
        if result.data_ptr() != out.data_ptr():
            with threads.limit_torch():
                out.copy_(result)

    giving = _define(name, signature, call, fake)
    if not takes_out:
        return giving
    parameters = signature.partition(" -> ")[0]
    into = f"_{name.lstrip('_')}_into", f"Tensor(a!) out, {parameters} -> ()"
    writing = _define(*into, call_into, lambda *_: None)

    def operator(*arguments: Any, out: Tensor | None = None) -> Tensor:
        if out is None:
            return giving(*arguments)
        if torch.compiler.is_compiling():  # the compiler chooses where results lie
            return out.copy_(giving(*arguments))
        writing(out, *arguments)
        torch.autograd.graph.increment_version(out)  # autograd can't see what kernels write
        return out

    return operator
