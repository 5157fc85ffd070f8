import pytest

from maviseg.objects.models import ObjectModels
from tests.objects import discs


@pytest.fixture
def sam(monkeypatch):
    monkeypatch.setattr(ObjectModels, "sam", stand_in := discs.ColourSam())
    return stand_in


@pytest.fixture
def detect(sam, monkeypatch):
    """detect((disc, probabilities), ...) says what the detector sees. At first: two dogs, a cat."""

    def see(*seen):
        boxes = [(discs.box_of(disc), each) for disc, each in seen]
        monkeypatch.setattr(ObjectModels, "detector", discs.ListedDetector(boxes))

    see(*zip(discs.DISCS, [(1, 0), (1, 0), (0, 1)], strict=True))
    return see
