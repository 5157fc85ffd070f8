"""The cost table's first row. The time of a capture doesn't depend on the weights."""

import importlib.util

import torch

from bench.cost import PAPER
from bench.gpu_report import clock, findings
from bench.memory import peak_extra_bytes

_BYTES_NEEDED = 13e9  # bench.flux_memory counts under 11 GB, and the allocator wastes some


def run(options):
    if not importlib.util.find_spec("diffusers"):
        return findings.left_out("It needs diffusers")
    if (free := torch.cuda.mem_get_info()[0]) < _BYTES_NEEDED:
        return findings.left_out(
            f"It needs {_BYTES_NEEDED / 1e9:.0f} GB, and {free / 1e9:.1f} GB are free"
        )
    from bench import flux_models

    small = options.rehearse == "small"
    side, changes = (4, flux_models.NARROW) if small else (64, {})
    before = torch.cuda.memory_allocated()
    capture = flux_models.loaded_capture(torch.device("cuda", 0), torch.bfloat16, side, **changes)
    held = torch.cuda.memory_allocated() - before
    scores, features = capture()
    assert scores.shape == (3, side**2, 27) and features.is_cuda and features.isfinite().all()
    row = {"stage": "capture", "N": side**2, "d": features.shape[-1]}
    row["the paper's, on an A100"] = PAPER["capture"]
    time, peak = clock.milliseconds({"": capture})[""], peak_extra_bytes(capture, "cuda")
    row |= {"maviseg": f"{time:.1f} ms, {peak / 1e9:.1f} GB", "weights": f"{held / 1e9:.1f} GB"}
    findings.row("The VAE's encoder and three timesteps, in bfloat16, on random weights:", row)
