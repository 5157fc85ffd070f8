"""Each tool, with a stand-in for SAM that is right about discs."""

import numpy as np
import pytest

import maviseg
from maviseg.core.objects import Object
from maviseg.io.images import Photograph
from maviseg.objects.models import ObjectModels
from maviseg.review.picture import Picture
from maviseg.review.sheet import Sheet, Start
from maviseg.review.tools import Gesture, edited
from tests.objects import discs
from tests.review.discs import NAMES, centre

MASKS = discs.masks_of()


class Desk:
    def __init__(self, segmenter, *things, apart=True):
        self.picture, self.segmenter = Picture(Photograph(discs.picture())), segmenter
        things = [Object(name, 0, 0, mask, 0.5).trimmed() for name, mask in things]
        self.sheet = Sheet(
            start=Start.holding(things, MASKS[0].shape, NAMES, self.picture.pixels, apart)
        )

    def do(self, kind, *places, **fields):
        outcome = edited(
            self.picture, self.segmenter, self.sheet, Gesture(kind=kind, places=places, **fields)
        )
        self.sheet.edits = outcome.edits
        return outcome

    @property
    def masks(self):
        return {number: thing.mask for number, thing in self.sheet.things().items()}


@pytest.fixture
def dino(tiny, monkeypatch):
    monkeypatch.setattr(ObjectModels, "sam", discs.ColourSam())
    return maviseg.Segmenter(tiny("dino"), resolution=(224, 168))


def test_a_point_mends_only_its_object_and_only_where_it_is(dino):
    ends = MASKS[2] & (abs(np.arange(discs.SIZE[0]) - 190) > 15)
    desk = Desk(dino, ("dog", MASKS[0]), ("cat", MASKS[2] & ~ends))
    desk.do("point", (215 / 256, 130 / 192), object=1)
    assert np.array_equal(desk.masks[0], MASKS[0]) and not desk.masks[1][:, :172].any()
    assert discs.iou(desk.masks[1][:, 175:], MASKS[2][:, 175:]) > 0.95


def test_a_point_removes_and_its_dot_gives_back(dino):
    desk = Desk(dino, ("cat", MASKS[2]), ("dog", both := MASKS[0] | MASKS[1]))
    desk.do("point", centre(0), object=1)
    desk.do("point", centre(1), object=1, adds=False)
    assert not desk.masks[1][60, 119] and desk.masks[1][60, 60]
    desk.do("undot", object=1)
    assert np.array_equal(desk.masks[1], both) and np.array_equal(desk.masks[0], MASKS[2])


def test_later_points_are_made_again_without_a_removed_dot(dino):
    desk = Desk(dino)
    assert desk.do("point", centre(0), name="dog").selected == 0
    desk.do("point", centre(2), object=0)
    desk.do("undot", object=0)
    assert discs.iou(desk.masks[0], MASKS[2]) > 0.95 and desk.sheet.things()[0].name == "dog"


def test_a_box_adds_an_object_from_any_corner(dino):
    desk = Desk(dino, ("dog", MASKS[0]))
    left, top, right, bottom = np.divide(discs.box_of(discs.DISCS[1]), discs.SIZE * 2)
    assert desk.do("box", (right, top), (left, bottom), name="dog").selected == 1
    assert discs.iou(desk.masks[1], MASKS[1]) > 0.95 and np.array_equal(desk.masks[0], MASKS[0])
    with pytest.raises(ValueError, match="no area"):
        desk.do("box", (0.5, 0.5), (0.5, 0.5), name="dog")


def test_a_point_that_another_object_hides_says_so(dino):
    desk = Desk(dino, ("dog", MASKS[0]), ("cat", MASKS[2]))
    assert "on top" in desk.do("point", centre(0), object=1).message
    assert np.array_equal(desk.masks[0], MASKS[0])


def test_the_brush_and_the_eraser_need_no_model():
    desk = Desk(None, ("dog", MASKS[0]), ("dog", MASKS[1]), ("cat", MASKS[2]))
    desk.do("stroke", (0.001, 0.001), name="cat")
    assert np.argwhere(desk.masks[3]).tolist() == [[0, 0]]
    desk.do("stroke", centre(0), (0.02, centre(0)[1]), name="dog", radius=0.01)
    assert desk.masks[0][58:63, 5:60].all() and len(desk.masks) == 4
    desk.do("stroke", centre(1), object=0, radius=0.01)
    assert desk.masks[0][60, 119] and not desk.masks[1][60, 119]
    desk.do("stroke", centre(1), centre(2), object=2, adds=False, radius=0.01)
    assert desk.masks[0][60, 119] and not desk.masks[2][130, 190]
    desk.do("stroke", (0.5, 0.5), name="background", radius=1)
    assert desk.masks == {}


def test_a_click_on_a_class_changes_only_what_hangs_together_with_it(dino):
    desk = Desk(dino, ("dog", MASKS[0]), apart=False)
    desk.do("click", centre(2), name="cat")
    labels = desk.sheet.result(NAMES).labels
    assert discs.iou(labels == 2, MASKS[2]) > 0.5 and np.array_equal(labels == 1, MASKS[0])
    desk.do("click", centre(0), name="dog", adds=False)
    assert desk.sheet.result(NAMES).labels[60, 60] == 0
