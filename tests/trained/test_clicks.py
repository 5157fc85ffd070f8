"""Clicks and cut-outs with DINOv2's trained weights."""

import numpy as np
import pytest
from PIL import Image

import maviseg
from bench import clicks
from maviseg.cli.demo import ASSETS
from maviseg.common.defaults import FEATURES_MODEL
from maviseg.evaluation import clicks as interactive
from tests.pipeline.test_cutouts import FAULTS, RED
from tests.trained.test_accuracy import documented

pytestmark = pytest.mark.filterwarnings("ignore:clicks of different classes")


@pytest.fixture(scope="module")
def dino():
    return maviseg.Segmenter(FEATURES_MODEL, resolution=224, edges=True)


@pytest.mark.slow
def test_the_documented_curve(in_int16):
    rows = interactive.rows_of([curve for curve, _ in clicks.curves("clicks", "extra", count=10)])
    *expected, setbacks = documented(r"^\| Alone " + r"\| ([\d.]+) " * 5 + r".*?(\d+)%")
    assert [100 * rows[n]["iou"] for n in (1, 2, 3, 5, 10)] == pytest.approx(expected, abs=1)
    assert 100 * rows[10]["setbacks"] == pytest.approx(setbacks, abs=2.5)


def test_one_click_cuts_out_the_disc_and_nothing_behind_it(dino):
    true = (np.array(Image.open(FAULTS / "disc.png")) == RED).all(2)
    picture = np.array(dino(FAULTS / "disc.png", clicks={"disc": [(100, 120)]}).cutout("disc"))
    assert ((picture[..., 3] > 0) != true).sum() < 0.01 * true.sum()
    assert not picture[picture[..., 3] == 0].any()


def test_a_click_on_nothing_in_particular_is_in_the_cutout(dino):
    points = {"background": [(290, 20), (200, 220), (10, 10), (300, 220)]}
    points["object"] = [(100, 120), (250, 120)]
    alpha = dino(FAULTS / "disc.png", clicks=points).cutout("object").getchannel("A")
    assert [alpha.getpixel(p) for each in points.values() for p in each] == [0] * 4 + [255] * 2


def test_a_rings_hole_stays_transparent(dino):
    points = {"object": [(60, 120), (180, 120), (120, 60)], "background": [(5, 5)]}
    given = np.array(Image.open(path := FAULTS / "ring_transparent.png").convert("RGBA"))
    found = np.array(dino(path, clicks=points).cutout("object"))
    assert (found[..., 3] <= given[..., 3]).all() and found[..., 3].sum() > 0.95 * given[
        ..., 3
    ].sum()


def test_clicks_add_to_a_word_and_take_from_it(segmenter):
    ready = segmenter.prepare(ASSETS / "demo.jpg")
    face, helmet, suit = np.s_[90:160, 190:260], np.s_[400:490, 320:420], np.s_[300:400, 80:200]

    def shares(word, clicks, label=1):
        labels = ready(word, clicks=clicks).labels
        return [(labels[part] == label).mean() for part in (face, helmet, suit)]

    assert shares("helmet", None)[:2] == pytest.approx([0, 1], abs=0.05)
    added = shares("helmet", {"helmet": [(225, 125)]})
    assert added[0] > 0.4 and added[1] > 0.95
    assert shares("helmet", {"face": [(225, 125)]}, 2) == pytest.approx([1, 0, 0], abs=0.1)
    assert shares("person", {"background": [(400, 450)]}) == pytest.approx([1, 0, 1], abs=0.1)
