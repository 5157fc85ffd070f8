"""On which device a model runs, in what precision, and what to do when it doesn't fit."""

import contextlib
import os
import platform
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

_DTYPES = {
    "float32": torch.float32,
    "bfloat16": torch.bfloat16,
    "float16": torch.float16,
    "float8": torch.float8_e4m3fn,
    "int16": torch.int16,
    "int8": torch.int8,
}
INTEGERS = torch.int16, torch.int8
_ADVICE = (
    "To need less, lower the resolution, give a FLUX or SD3 model --dtype float8 or --offload, or "
    "use a SigLIP, CLIP or DINO model"
)


@dataclass(frozen=True)
class Placement:
    device: torch.device
    dtype: torch.dtype  # of the arithmetic
    storage: torch.dtype  # of a transformer's matrices
    offload: bool
    is_usual: bool = False  # the user has named no dtype

    @property
    def bits(self) -> int | None:
        """Of the products, if they are in integers."""
        return 8 * self.storage.itemsize if self.storage in INTEGERS else None

    def in_integers(self, storage: torch.dtype) -> "Placement":
        return replace(self, dtype=torch.float32, storage=storage)

    @property
    def careful(self) -> "Placement":
        """For the few layers that bytes would harm more than they speed them up."""
        return self.in_integers(torch.int16) if self.bits else self


def name_of(dtype: torch.dtype | str) -> str:
    return str(dtype).removeprefix("torch.")


def computes_bfloat16() -> bool:
    """Whether this processor has instructions for it. Elsewhere it is slower than float32."""
    usable = torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    # On x86 oneDNN also calls it supported where it only emulates it.
    return usable and (torch.cpu._is_avx512_bf16_supported() or platform.machine() == "aarch64")


def chosen_cpu_dtype() -> torch.dtype | None:
    name, known = os.environ.get("MAVISEG_CPU_DTYPE", "").lower(), "float32 bfloat16 int16 int8"
    if name and name not in known.split():
        raise ValueError(
            f"MAVISEG_CPU_DTYPE must be one of {', '.join(known.split())}, not {name!r}"
        )
    return _DTYPES.get(name)


def usual_float(device: torch.device) -> torch.dtype:
    """bfloat16 where there are instructions for it. Unlike float16, it can't overflow."""
    if device.type == "cpu":
        if (chosen := chosen_cpu_dtype()) and chosen.is_floating_point:
            return chosen
        native = computes_bfloat16()
    else:
        native = device.type == "cuda" and torch.cuda.get_device_capability(device) >= (8, 0)
    return torch.bfloat16 if native else torch.float32


def _choose_device(device: str | torch.device | None) -> torch.device:
    if device is None:
        if torch.cuda.is_available():
            return torch.device("cuda", torch.cuda.current_device())
        return torch.device("mps" if torch.backends.mps.is_available() else "cpu")
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, RuntimeError) as error:
        raise ValueError(
            f"device {device!r} is not usable: {str(error).splitlines()[0]}"
        ) from error


def choose_placement(
    device: Any,
    dtype: torch.dtype | str | None,
    offload: bool,
    usual_dtype: Callable[[torch.device], torch.dtype],
) -> Placement:
    device = _choose_device(device)
    usual = usual_dtype(device)
    chosen = _DTYPES.get(dtype, dtype) if isinstance(dtype, str) else dtype or usual
    if chosen not in (*_DTYPES.values(), torch.float64, torch.float8_e5m2):
        raise ValueError(f"dtype must be one of {', '.join(_DTYPES)}, not {dtype!r}")
    assert isinstance(chosen, torch.dtype)
    if chosen in INTEGERS and device.type != "cpu":
        raise ValueError(
            f"{name_of(chosen)} is for a CPU, not {device}: drop it, or set the device"
        )
    arithmetic = torch.float32 if chosen in INTEGERS else usual if chosen.itemsize == 1 else chosen
    return Placement(device, arithmetic, chosen, offload, dtype is None)


@contextlib.contextmanager
def advice_on_memory() -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        text = str(error).lower()
        exhausted = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not (exhausted or "out of memory" in text or "allocate memory" in text):
            raise
        if _ADVICE in str(error):
            raise
        cause = str(error).partition("\n")[0]
        cause = cause if "out of memory" in text else f"out of memory{f' ({cause})' * bool(cause)}"
        raise MemoryError(f"{cause.rstrip('.')}. {_ADVICE}") from error
