"""The pixel read-out against DenseCRF and PAMR. bench/accuracy.py has their accuracy."""

from functools import partial

import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn import functional

import maviseg
from bench import readout_peers, voc_sample
from bench.race import OURS
from bench.report import cost
from bench.threads import on_threads
from maviseg.cli.demo import ASSETS
from tests import reference

PHOTOGRAPHS = 8
ALONE = " on one thread"


def demo_case():
    capture = maviseg.Capture.load(ASSETS / "demo.safetensors")
    return 2 * capture.refine().T.unflatten(1, capture.grid), Image.open(ASSETS / "demo.jpg")


def voc_cases():
    for each in voc_sample.photographs("extra", PHOTOGRAPHS):
        yield 2 * maviseg.refine_maps(voc_sample.clicks(each)[0], each.features), each.image


@pytest.mark.parametrize("name", ["the demo", "VOC, ten clicks a class"])
def test_against_peers(name, race, report):
    pytest.importorskip("pydensecrf")
    cases = [demo_case()] if name == "the demo" else voc_cases()
    cases = [(scores, torch.from_numpy(np.array(image))) for scores, image in cases]

    def over_all(read_out):
        return torch.cat([read_out(*case).flatten() for case in cases])

    ours = partial(over_all, maviseg.upsample_labels)
    as_logits = partial(over_all, partial(maviseg.upsample_labels, logits=True))
    theirs = {"DenseCRF": readout_peers.dense_crf, "PAMR": readout_peers.pamr}
    theirs = {
        peer: partial(over_all, partial(readout_peers.among_winners, read_out))
        for peer, read_out in theirs.items()
    }
    for call in theirs.values():
        assert (ours() == call()).float().mean() > 0.9, "they aren't doing the same job"
    sides = {"logits": as_logits, OURS + ALONE: on_threads(1, ours)}
    sides["logits" + ALONE] = on_threads(1, as_logits)
    times = race(ours, sides | theirs, rounds=5).milliseconds
    for side in OURS, "logits":
        each = {key: time / len(cases) for key, time in times.items()}
        row = {"input": name, "logits": side == "logits", OURS: f"{each[side]:.1f} ms"}
        row["on one thread"] = f"{each[side + ALONE]:.1f} ms"
        # DenseCRF has only one thread, so it is held against us on one.
        for peer, rival in ("DenseCRF", side + ALONE), ("PAMR", side):
            row[peer] = f"{each[peer]:.0f} ms ({each[peer] / each[rival]:.0f}×)"
        report.add("upsample_labels with edges, for one photograph", row)


def large_photograph(megapixels):
    side = round(1000 * (megapixels / 12) ** 0.5)
    return np.asarray(Image.open(ASSETS / "demo.jpg").resize((4 * side, 3 * side)))


def random_scores(classes, peaks=16, grid=64):
    """Each class wins somewhere. With as many peaks as tokens, every token is on a boundary."""
    noise = torch.randn(1, classes, peaks, peaks, generator=torch.Generator().manual_seed(0))
    return 3 * functional.interpolate(noise, grid, mode="bicubic")[0]


def assert_right_on_a_strip(scores, pixels, **options):
    """The reference holds K planes of float64, so it gets only the top rows."""
    strip = torch.tensor(pixels[:24])
    options["box"] = 0, 0, 1, len(strip) / len(pixels)
    expected = reference.upsample_probabilities(scores, strip, **options).max(0).indices
    assert (maviseg.upsample_labels(scores, strip, **options) == expected).float().mean() > 0.9999


@pytest.mark.parametrize("logits", [False, True])
@pytest.mark.parametrize(("field", "peaks"), [("smooth", 16), ("noise", 64)])
def test_many_classes(field, peaks, logits, race, report):
    pixels, many, few = large_photograph(3), random_scores(150, peaks), random_scores(7, peaks)
    assert_right_on_a_strip(many, pixels, logits=logits)
    label = partial(maviseg.upsample_labels, image=pixels, logits=logits)
    assert len(many.argmax(0).unique()) == 150 and len(label(many).unique()) > 140
    times = race(partial(label, many), {"few": partial(label, few)}, rounds=9, calls=3).milliseconds
    row = {"scores": field, "logits": logits, "7 classes": f"{times['few']:.1f} ms"}
    row["150 classes"] = f"{times[OURS]:.1f} ms ({times[OURS] / times['few']:.2f}×)"
    report.add("upsample_labels as the classes grow, at 3 megapixels", row)


@pytest.mark.parametrize(
    ("megapixels", "classes", "grid"),
    [(3, 150, (64, 64)), (3, 21, (1500, 2000)), (12, 150, (64, 64)), (48, 150, (64, 64))],
    ids=str,
)
def test_large_photographs(megapixels, classes, grid, race, report):
    pixels, scores = large_photograph(megapixels), random_scores(classes, grid=grid)
    assert_right_on_a_strip(scores, pixels, logits=True)
    ours = partial(maviseg.upsample_labels, scores, pixels, logits=True)
    others = {
        "edges=False": partial(ours, edges=False),
        "one soft mask": partial(
            maviseg.upsample_probabilities, scores, pixels, logits=True, classes=[1]
        ),
    }
    outcome = race(ours, others, rounds=3)
    row = {"megapixels": megapixels, "logits": "×".join(map(str, scores.shape))}
    row |= {"labels": cost(outcome, OURS)} | {side: cost(outcome, side) for side in others}
    report.add("upsample_labels on large photographs", row)
