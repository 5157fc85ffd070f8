"""What stopping FLUX early saves. Capture's row of the cost table is in test_cost.py."""

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from bench.flux_memory import counted_bytes
from bench.flux_models import NARROW, Flux
from bench.race import OURS

TITLE = "FLUX capture against one stock forward pass"


def add_row(report, measure, ours, stock):
    row = {"measure": measure, "capture": f"{ours:.2f}", "stock": f"{stock:.2f}"}
    report.add(TITLE, row | {"ratio": f"{ours / stock:.3f}"})


def teraflops(call):
    with FlopCounterMode(display=False) as counter:
        call()
    return counter.get_total_flops() / 1e12


def test_real_configuration_on_the_meta_device(benchmark, report):
    whole = Flux("meta", 64)
    # Counted on the whole model, so the saving is the early stop's and not the loader's.
    ours = benchmark.pedantic(teraflops, [lambda: whole.capture([0.5])])
    stock = teraflops(whole.stock_pass)
    assert 0 < ours <= 0.35 * stock
    add_row(report, "TFLOP a pass, real configuration", ours, stock)


@pytest.mark.parametrize(("storage", "most"), [(torch.bfloat16, 11e9), (torch.float8_e4m3fn, 7e9)])
def test_memory_on_the_meta_device(storage, most, benchmark, report):
    held, peak = benchmark.pedantic(counted_bytes, [storage])
    assert 4.3e9 * storage.itemsize < held < peak < most
    row = {"storage": storage, "held, GB": f"{held / 1e9:.2f}", "peak, GB": f"{peak / 1e9:.2f}"}
    report.add("FLUX capture at 1024 × 1024, counted on the meta device", row)


def test_three_timesteps_at_reduced_width(device, race, report):
    model = Flux(device, 32, **NARROW)
    outcome = race(model.capture, {"stock": model.stock_pass}, device=device, warm=device != "cpu")
    seconds = (outcome.milliseconds[side] / 1e3 for side in (OURS, "stock"))
    add_row(report, f"seconds on {device}, 3 timesteps; N = 1024, d = 384", *seconds)
