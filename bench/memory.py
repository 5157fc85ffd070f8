"""Peak memory of one call, beyond what the process held before it."""

import ctypes
import gc
import re
from pathlib import Path

import torch

import maviseg


def _status(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def resident_bytes():
    # Memory that maviseg or malloc kept from earlier calls would otherwise be reused unseen.
    maviseg.release_memory()
    ctypes.CDLL(None).malloc_trim(0)
    return _status("VmRSS")


def peak_extra_bytes(call, device="cpu"):
    """None where the platform can't reset its high-water mark."""
    gc.collect()
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before
    try:
        before = resident_bytes()
        Path("/proc/self/clear_refs").write_text("5")
    except (AttributeError, OSError):
        return None
    call()
    return _status("VmHWM") - before
