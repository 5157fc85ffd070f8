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

PHOTOGRAPHS = 8
ALONE = "on one thread"


def demo_case():
    capture = maviseg.Capture.load(ASSETS / "demo.safetensors")
    return capture.refine().T.unflatten(1, capture.grid), Image.open(ASSETS / "demo.jpg")


def voc_cases():
    for each in voc_sample.photographs("extra", PHOTOGRAPHS):
        yield maviseg.refine_maps(voc_sample.clicks(each)[0], each.features), each.image


@pytest.mark.parametrize("name", ["the demo", "VOC, ten clicks a class"])
def test_against_peers(name, race, report):
    pytest.importorskip("pydensecrf")
    cases = [demo_case()] if name == "the demo" else voc_cases()
    cases = [(scores, torch.from_numpy(np.array(image))) for scores, image in cases]

    def over_all(read_out):
        return torch.cat([read_out(*case).flatten() for case in cases])

    ours = partial(over_all, maviseg.upsample_labels)
    theirs = {"DenseCRF": readout_peers.dense_crf, "PAMR": readout_peers.pamr}
    theirs = {
        peer: partial(over_all, partial(readout_peers.among_winners, read_out))
        for peer, read_out in theirs.items()
    }
    for call in theirs.values():
        assert (ours() == call()).float().mean() > 0.9, "they aren't doing the same job"
    times = race(ours, {ALONE: on_threads(1, ours), **theirs}, rounds=5).milliseconds
    row = {"input": name} | {side: f"{times[side] / len(cases):.1f} ms" for side in (OURS, ALONE)}
    # DenseCRF has only one thread, so it is held against us on one.
    for peer, rival in ("DenseCRF", ALONE), ("PAMR", OURS):
        row[peer] = f"{times[peer] / len(cases):.0f} ms ({times[peer] / times[rival]:.0f}×)"
    report.add("upsample_labels with edges, for one photograph", row)


@pytest.mark.parametrize(("megapixels", "classes"), [(3, 150), (12, 150), (48, 150), (48, 7)])
def test_large_photographs(megapixels, classes, race, report):
    """Each class peaks somewhere on a smooth random field, so all of them appear."""
    side = round(1000 * (megapixels / 12) ** 0.5)
    pixels = np.asarray(Image.open(ASSETS / "demo.jpg").resize((4 * side, 3 * side)))
    noise = torch.randn(1, classes, 16, 16, generator=torch.Generator().manual_seed(0))
    scores = functional.interpolate(noise, (64, 64), mode="bicubic")[0]
    ours = partial(maviseg.upsample_labels, scores, pixels)
    sampled, plain = ours()[::50, ::50], ours(edges=False)[::50, ::50]
    assert len(sampled.unique()) > 0.8 * classes and 0.5 < (sampled == plain).float().mean() < 1
    outcome = race(ours, {"edges=False": partial(ours, edges=False)}, rounds=3)
    row = {"megapixels": megapixels, "classes": classes}
    sides = {"edges=True": cost(outcome, OURS), "edges=False": cost(outcome, "edges=False")}
    report.add("upsample_labels on large photographs", row | sides)
