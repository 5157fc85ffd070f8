"""Frames of about a thousand tokens, as a video pipeline has them."""

import statistics
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch

import maviseg
from bench import inputs, peers
from bench.race import milliseconds_of_each, percentile
from bench.threads import using_threads
from tests import reference
from tests.support import assert_contract

TITLE = "refine on ViT-S frames: N = 1024, d = 384"
# One call is too short to time on a machine that others share.
CALLS_IN_A_ROW = 10


@pytest.fixture
def rounds(pytestconfig):
    return 4 * pytestconfig.getoption("rounds") - 3


def one_after_another(way, frames):
    return [peers.refine(way, *frame) for frame in frames]


def a_thread_each(way, frames):
    count = torch.get_num_threads()
    with using_threads(1), ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda frame: peers.refine(way, *frame), frames))


@pytest.mark.parametrize("count", [1, 16])
def test_refine(count, race, report, photographs, rounds, tail_calls):
    frames = [photographs.frame(name) for name in (2 * inputs.PHOTOGRAPHS)[:count]]
    ours = partial(maviseg.refine, *map(torch.stack, zip(*frames, strict=True)))
    theirs = {way: partial(one_after_another, way, frames) for way in peers.COMPOSITIONS}
    if count > 1:
        theirs["torch triangle, a thread each"] = partial(a_thread_each, "torch triangle", frames)

    expected = torch.stack([reference.refine(*frame) for frame in frames])
    for own, right in zip(ours(), expected, strict=True):
        assert_contract(own, right)
    for call in theirs.values():
        assert_contract(torch.stack(call()), expected, **peers.CONTRACT)
    calls = 1 if count > 1 else CALLS_IN_A_ROW
    outcome = race(
        ours, {peers.FASTEST: theirs}, rounds, calls=calls, tail_calls=calls * tail_calls
    )
    case = f"a batch of {count} frames" if count > 1 else "one frame"
    report.add_race(TITLE, case, outcome, peers.FASTEST)


def test_from_maps_to_pixels(benchmark, report, photographs, tail_calls):
    scores, features, pixels = photographs.video_frame()
    refine = partial(maviseg.refine_maps, scores, features)

    def whole():
        return maviseg.upsample_labels(refine(), pixels)

    field = reference.refine(scores.flatten(1).T, features.flatten(1).T).T.view(scores.shape)
    expected = reference.upsample_probabilities(field, torch.tensor(pixels)).argmax(0)
    assert (benchmark.pedantic(whole) == expected).float().mean() > 0.999
    times = milliseconds_of_each(whole, max(10 * tail_calls, 2))
    row = {"classes in the picture": len(expected.unique())}
    row |= {"median": f"{statistics.median(times):.1f} ms"}
    row |= {"99th percentile": f"{percentile(times, 99):.1f} ms"}
    report.add("A whole 720p frame, from score and feature maps to pixel labels", row)


def test_straight_after_a_model(benchmark, report, photographs, rounds):
    """torch's threads spin for a few milliseconds after it. They are the ones that we use."""
    refine = partial(maviseg.refine, *photographs.frame())
    pixels, turns = torch.randn(1, 3, 224, 224), []

    def turn():
        with torch.inference_mode():
            photographs.model(pixels)
        turns.append(milliseconds_of_each(refine, 3))

    benchmark.pedantic(turn, rounds=10 * rounds)
    after, _, alone = map(statistics.median, zip(*turns, strict=True))
    row = {
        "alone": f"{alone:.1f} ms",
        "straight after it": f"{after:.1f} ms ({after / alone:.2f}×)",
    }
    report.add("refine on a frame, behind DINOv2's forward pass", row)
