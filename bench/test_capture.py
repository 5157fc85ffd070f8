"""What stopping FLUX early saves. Capture's row of the cost table is in test_cost.py."""

from torch.utils.flop_counter import FlopCounterMode

from bench.flux_models import LAYERS, NARROW, Flux
from bench.race import OURS
from maviseg.capture.loading import needed_flux_blocks

TITLE = "FLUX capture against one stock forward pass"


def add_row(report, measure, ours, stock):
    row = {"measure": measure, "capture": f"{ours:.2f}", "stock": f"{stock:.2f}"}
    report.add(TITLE, row | {"ratio": f"{ours / stock:.3f}"})


def teraflops(call):
    with FlopCounterMode(display=False) as counter:
        call()
    return counter.get_total_flops() / 1e12


def test_real_configuration_on_the_meta_device(benchmark, report):
    whole, loaded = Flux("meta", 64), Flux("meta", 64, **needed_flux_blocks(LAYERS))
    # Counted on the whole model, so the saving is the early stop's and not the loader's.
    ours = benchmark.pedantic(teraflops, [lambda: whole.capture([0.5])])
    stock = teraflops(whole.stock_pass)
    held, total = (model.transformer.num_parameters() / 1e9 for model in (loaded, whole))
    assert 0 < ours <= 0.35 * stock and held <= 6.6
    add_row(report, "TFLOP a pass, real configuration", ours, stock)
    add_row(report, "billion parameters held", held, total)


def test_three_timesteps_at_reduced_width(device, race, report):
    model = Flux(device, 32, **NARROW)
    outcome = race(model.capture, {"stock": model.stock_pass}, device=device, warm=device != "cpu")
    seconds = (outcome.milliseconds[side] / 1e3 for side in (OURS, "stock"))
    add_row(report, f"seconds on {device}, 3 timesteps; N = 1024, d = 384", *seconds)
