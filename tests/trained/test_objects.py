"""Objects with the trained detector and SAM 2.1."""

import json

import pytest
import torch

import maviseg
from bench import words
from maviseg.cli.demo import ASSETS
from maviseg.common.defaults import DETECTOR_MODEL, SAM_MODEL
from tests.objects.discs import iou
from tests.objects.test_finding import assert_labels_agree
from tests.objects.test_models import assert_detector_is_transformers, assert_sam_is_transformers
from tests.support import data_path
from tests.trained.coins import coins, rows_of_coins
from tests.trained.models import require_downloaded

PHOTO = ASSETS / "demo.jpg"


@pytest.fixture(scope="module", autouse=True)
def _their_models():
    require_downloaded(DETECTOR_MODEL, SAM_MODEL)


@pytest.mark.slow
def test_the_models_give_what_transformers_does(photo):
    assert_sam_is_transformers(SAM_MODEL, photo, torch.float32)
    assert_detector_is_transformers(DETECTOR_MODEL, photo)


def test_one_click_gives_every_coin(segmenter):
    result = segmenter(coins(), clicks={"coin": [(155, 50)]}, objects=True)
    assert len(result.objects) == 24 and all(900 < each.area < 3500 for each in result.objects)
    assert_labels_agree(result)


@pytest.mark.slow
def test_examples_tell_touching_coins_apart(segmenter):
    example = rows_of_coins(5)
    shown = segmenter(example, ["coin"], objects=True)
    bank = maviseg.harvest([example], segmenter, masks=[shown])
    found = segmenter.prepare(rows_of_coins(6))(bank=bank, objects=True).objects
    assert (len(shown.objects), len(found)) == (25, 36)


@pytest.mark.slow
def test_a_word_that_the_detector_does_not_know_ranks_its_thing_first(segmenter):
    ready = segmenter.prepare(PHOTO)
    boxed = ready(boxes={"helmet": [(275, 342, 505, 512)]}).objects[0]
    for word in "helmet", "шлем":
        assert iou(ready([word], objects=True).objects[0].mask, boxed.mask) > 0.7


@pytest.mark.slow
def test_a_bus_is_not_its_windows(segmenter):
    bus = words.VOC.classes.index("bus")
    truths = {path: truth == bus for path, truth in words.voc("val").items()}
    large = [path for path, truth in truths.items() if truth.mean() > 0.3]
    found = [iou(segmenter(p, ["bus"], objects=True).labels == 1, truths[p]) for p in large]
    assert len(found) >= 3 and min(found) > 0.7


@pytest.mark.slow
def test_evaluate_on_ten_photographs_of_coco(cli, tmp_path, in_int16):
    dataset = "coco-object", "--root", data_path("datasets/coco")
    cli("evaluate", *dataset, "--objects", "--min-score", 0, "--out", tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["mask_ap"]["ap"] > 0.3
