"""A new click: in Python against a whole call, and in the browser until it is on the screen."""

import itertools
import shutil
import statistics

import numpy as np
import pytest
from PIL import Image

import maviseg
from bench.race import OURS, percentile
from maviseg.cli.demo import ASSETS
from tests.app import driving

WHOLE = "a whole call"
PARTS = ((40, 180), (280, 350)), ((320, 0), (500, 240))  # corners, of a person and of the rest


def photograph(size):
    """With a camera's noise, so that a large one is no easier to compress than a real one."""
    pixels = np.array(Image.open(ASSETS / "demo.jpg").resize(size), np.int16)
    pixels += np.random.default_rng(0).integers(-6, 7, pixels.shape, np.int16)
    return Image.fromarray(pixels.clip(0, 255).astype(np.uint8))


@pytest.mark.parametrize("count", [10, 200], ids=lambda count: f"{count} clicks")
def test_a_new_click(count, photographs, race, report, request):
    """The last click differs in each call, so none is answered from what was kept."""
    segmenter = maviseg.Segmenter(photographs.model_folder(), device="cpu", edges=True)
    ready, turns = segmenter.prepare(image := photograph((500, 375))), itertools.count()
    inside, outside = (
        np.random.default_rng(0).integers(*box, (count // 2, 2)).tolist() for box in PARTS
    )

    def new_clicks():
        return {"person": [*inside[1:], (20 + next(turns) * 17 % 200, 370)], "background": outside}

    clicks = new_clicks()
    assert np.array_equal(ready(clicks=clicks).labels, segmenter(image, clicks=clicks).labels)
    outcome = race(
        lambda: ready(clicks=new_clicks()),
        {WHOLE: lambda: segmenter(image, clicks=new_clicks())},
        rounds=3 * request.config.getoption("rounds"),
    )
    times = {"a new click": outcome.milliseconds[OURS], WHOLE: outcome.milliseconds[WHOLE]}
    row = {"clicks": count} | {k: f"{ms:.1f} ms" for k, ms in times.items()}
    report.add("A new click in Python", row | {"speed-up": f"{outcome.speedup(WHOLE):.0f}×"})


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
@pytest.mark.parametrize("size", [None, (4000, 3000)], ids=["bundled, no model", "12 megapixels"])
def test_from_a_click_to_the_screen(size, photographs, benchmark, report, request, tmp_path):
    arguments = []
    if size:
        photograph(size).save(tmp_path / "a.jpg", quality=92)
        arguments = tmp_path / "a.jpg", "--model", photographs.model_folder(), "--device", "cpu"
        arguments += ("--no-objects",)
    # Far enough apart that no click is on a dot, which it would remove.
    places = np.random.default_rng(0).permutation(np.mgrid[1:20, 1:20].reshape(2, -1).T / 20)
    places = places[: 10 * request.config.getoption("rounds")]
    with driving.running_app(tmp_path, *arguments) as address, driving.chromium() as context:
        visitor = driving.Visitor(context, address)

        def click_everywhere():
            for button, place in zip(itertools.cycle(["left", "right"]), places.tolist()):
                yield visitor.click(*place, button)

        times = benchmark.pedantic(lambda: list(click_everywhere()))
        assert visitor.dots.count() == len(times) == len(places)
    figures = {"median": statistics.median(times), "90th percentile": percentile(times, 90)}
    row = {"photograph": request.node.callspec.id} | {
        k: f"{ms:.0f} ms" for k, ms in figures.items()
    }
    report.add("From a click to the screen", row)
