"""More tokens, and more threads."""

import os
from functools import partial

import pytest
import torch

import maviseg
from bench import inputs
from bench.race import OURS
from bench.report import cost
from bench.threads import on_threads
from tests import reference


def assert_some_rows_are_exact(features):
    """A float64 N×N matrix would not fit."""
    unit, rows = reference.unit_rows(features), torch.arange(0, len(features), 97)
    distances = (1 - unit[rows] @ unit.T).scatter_(1, rows[:, None], torch.inf)
    expected = distances.topk(60, largest=False).values
    torch.testing.assert_close(maviseg.knn(features)[0][rows].double(), expected, rtol=0, atol=2e-6)


@pytest.mark.parametrize("case", [1, 4, "blank", 10, "padded", "gaussian"])
def test_tokens(case, race, report, photographs):
    if case == "gaussian":
        features, name = inputs.gaussian(40960, 256), case
    else:
        count = {"blank": 4, "padded": 10}.get(case, case)
        features = torch.cat([photographs.features(name) for name in inputs.PHOTOGRAPHS[:count]])
        name = f"{count} photograph{'s' * (count > 1)}"
    if case == "blank":
        features, name = inputs.with_blank_half(features, 1e-3), f"{name}, half nearly identical"
    if case == "padded":
        features, name = inputs.with_blank_half(features, 0), f"{name}, half identical"
    assert_some_rows_are_exact(features)
    outcome = race(
        partial(maviseg.refine, inputs.scores_for(features), features), {}, rounds=2, warm=False
    )
    (tokens, channels), peak = features.shape, outcome.peak_bytes[OURS]
    row = {"features": name, "N": tokens, "d": channels, OURS: cost(outcome, OURS)}
    report.add("refine as N grows", row | {"kB a token": peak and f"{peak / tokens / 1e3:.1f}"})


@pytest.mark.skipif(os.cpu_count() < 2, reason="needs two processors")
@pytest.mark.parametrize("name", ["attention", "gaussian"])
def test_threads(name, race, report, photographs):
    refine = partial(maviseg.refine, *photographs.paper_shape(name))
    one, two = on_threads(1, refine), on_threads(2, refine)
    assert torch.equal(one(), two())
    outcome = race(two, {"one thread": one}, rounds=7)
    report.add_race("refine on two threads", name, outcome, "one thread")
