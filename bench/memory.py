"""Peak memory of one call, beyond what the process held before it."""

import ctypes
import gc
import re
from pathlib import Path

import torch


def _status(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def peak_extra_bytes(call, device="cpu"):
    """None where the platform can't reset its high-water mark."""
    gc.collect()
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        call()
        return torch.cuda.max_memory_allocated() - before
    try:
        # Memory that malloc kept from earlier calls would otherwise be reused unseen.
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (AttributeError, OSError):
        return None
    before = _status("VmRSS")
    call()
    return _status("VmHWM") - before
