"""The trained models in integers. bench/precision.py has the figures on whole lists."""

import pytest

import maviseg
from maviseg.cli.demo import ASSETS
from maviseg.common.defaults import DETECTOR_MODEL, SAM_MODEL
from tests.objects.discs import iou
from tests.trained.models import require_downloaded

PHOTO, WORDS = ASSETS / "demo.jpg", ["person", "flag", "helmet"]


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "least"), [("int16", 0.998), ("int8", 0.97)])
def test_all_four_are_known_as_measured_and_their_masks_hold(dtype, least, segmenter, monkeypatch):
    require_downloaded(DETECTOR_MODEL, SAM_MODEL)
    exact, exact_objects = (segmenter(PHOTO, WORDS, objects=each) for each in (False, True))
    monkeypatch.setenv("MAVISEG_CPU_DTYPE", dtype)
    quick = maviseg.Segmenter()
    assert (quick(PHOTO, WORDS).labels == exact.labels).mean() > least
    found, expected = quick(PHOTO, WORDS, objects=True).objects[0], exact_objects.objects[0]
    assert found.name == expected.name and iou(found.mask, expected.mask) > least - 0.01
    assert quick.source == segmenter.source
    towers = quick.model.network, quick.model.for_features.network
    others = quick.object_models.sam, quick.object_models.detector.network.owlvit.vision_model
    assert {f"int{each.place.bits}" for each in (*towers, *others)} == {dtype}
