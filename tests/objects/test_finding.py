"""Each way of finding objects, from scores and stand-ins whose right answers are known."""

import pickle
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import maviseg
from maviseg.common.defaults import MIN_SCORE
from maviseg.core.objects import Object, Objects, Runs
from maviseg.core.pieces import agreeing
from maviseg.io.images import Photograph
from maviseg.objects import by_detector, by_scores, crowds
from maviseg.objects.candidates import Candidate, leads_of, resized, votes_of
from maviseg.objects.models import ObjectModels, Sight
from maviseg.objects.painting import painted
from tests.objects.discs import DISCS, SIZE, box_of, iou, masks_of, picture

WORDS = {1: ["dog"], 2: ["cat"]}


def leads_for(*labels):
    """Of scores on a coarse grid that give each disc its label."""
    planes = torch.zeros(3, *SIZE[::-1])
    planes[0] = 2
    for label, mask in zip(labels, masks_of(), strict=True):
        planes[label][torch.tensor(mask)] = 4
    return leads_of(resized(resized(planes, 32), 128))


def by_disc(found):
    """The label of each candidate, under the number of the disc that it outlines."""
    objects = painted(found, "012", Photograph(picture()), ())
    overlaps = np.array([[iou(each.mask, mask) for mask in masks_of()] for each in objects])
    assert (overlaps.max(1) > 0.98).all()
    return sorted(zip(overlaps.argmax(1), (int(each.name) for each in objects), strict=True))


def detected(leads, least=MIN_SCORE, **options):
    sight = Sight(ObjectModels(), picture())
    return by_detector.detected(sight, WORDS, votes_of(leads), least, **options)


def test_the_scores_mend_a_wrong_name_and_drop_a_false_box(detect):
    detect(*zip(DISCS, [(0.4, 0.01), (0.3, 0.01), (0.3, 0.2)], strict=True))
    leads = leads_for(1, 0, 2)
    assert by_disc(detected(leads, judge_weight=0)) == [(0, 1), (1, 1), (2, 1)]
    assert by_disc(detected(leads)) == [(0, 1), (2, 2)]
    assert {(1, 1), (2, 1)} < set(by_disc(detected(leads, 0)))


def test_two_boxes_round_one_thing_give_it_once(detect):
    detect((DISCS[0], (0.5, 0)), ((62, 58, 36), (0.6, 0)))
    assert by_disc(detected(leads_for(1, 0, 0))) == [(0, 1)]


def test_the_scores_alone_tell_touching_things_apart(sam):
    sight, nothing = Sight(ObjectModels(), picture()), np.zeros((128, 128), bool)
    found = by_scores.prompted(sight, leads_for(1, 1, 2), [1, 2], nothing)
    assert by_disc(found) == [(0, 1), (1, 1), (2, 2)]
    found = by_scores.prompted(sight, leads_for(1, 1, 0), [1, 2], nothing, [(0, 30, 40)])
    assert by_disc(found) == [(1, 1)]  # the background was clicked in the first


def test_speckles_go_but_a_true_hole_and_a_clicked_island_stay():
    logits = torch.full((128, 128), -8.0)
    logits[10:100, 10:100], logits[20:24, 20:24], logits[50:54, 50:54] = 8, -1, -8
    logits[110:114, 20:24] = logits[110:114, 60:64] = 5
    blank, clicks = Photograph(picture([]).resize((512, 512))), [(1, 61, 111)]
    (thing,) = painted([Candidate(1, logits, 1)], ["", "a"], blank, clicks)
    places = (22, 22), (52, 52), (112, 22), (112, 62)
    assert [thing.mask[4 * y, 4 * x] for y, x in places] == [True, False, False, True]


@pytest.fixture
def segmenter(tiny):
    return maviseg.Segmenter(tiny("siglip"), features_model=tiny("dino"), resolution=64)


def assert_labels_agree(result):
    labels = np.zeros_like(result.labels)
    for each in result.objects.bottom_up():
        labels[each.mask] = result.classes.index(each.name)
        assert 0 <= each.score <= 1 and each.box == each.trimmed().box
    assert np.array_equal(labels, result.labels)
    assert (np.diff([each.score for each in result.objects]) <= 0).all()


def test_a_box_gives_just_its_object_and_loads_no_other_model(sam):
    boxes = {"dog": [box_of(DISCS[0]), box_of(DISCS[1])], "cat": [(120, 60, 300, 200)]}
    result = maviseg.Segmenter()(picture(), boxes=boxes)
    assert result.classes == ("background", "dog", "cat")
    assert_labels_agree(result)
    found = sorted(result.objects, key=lambda each: each.box)
    assert [each.name for each in found] == ["dog", "dog", "cat"]
    assert min(map(iou, (each.mask for each in found), masks_of())) > 0.98

    detections = result.objects.to_supervision()
    assert detections.class_id.tolist() == [result.classes.index(o.name) for o in result.objects]
    assert detections.area.tolist() == [each.area for each in result.objects]
    assert tuple(detections.xyxy[0]) == result.objects[0].box

    alpha = np.array(result.cutout(found[1]))[..., 3]
    assert iou(alpha > 127, masks_of()[1]) > 0.97
    assert result.cutout(found[1], crop=True).size == pytest.approx((60, 60), abs=3)


@pytest.mark.parametrize(
    ("boxes", "cause"),
    [
        ({"dog": [(300, 10, 400, 50)]}, "outside"),
        ({"dog": [(10, 10, 10, 50)]}, "no area"),
        ({"dog": [(50, 50, 10, 10)]}, "no area"),
        ({"dog": [(10, 10, 50)]}, "left, top"),
        ({"dog": [(10, 10, 50, float("nan"))]}, "left, top"),
        ({"background": [(10, 10, 50, 50)]}, "background"),
        ([(10, 10, 50, 50)], "each class"),
    ],
)
def test_a_bad_box_is_refused_before_any_model_runs(sam, boxes, cause):
    with pytest.raises(ValueError, match=cause):
        maviseg.Segmenter()(picture(), boxes=boxes)
    assert not sam.embedded


def test_a_box_takes_the_place_of_what_words_found_there(segmenter, detect):
    result = segmenter(picture(), ["dog", "cat"], boxes={"fox": [box_of(DISCS[2])]})
    assert [o.name for o in result.objects if iou(o.mask, masks_of()[2]) > 0.9] == ["fox"]
    assert_labels_agree(result)


@pytest.mark.filterwarnings("ignore:clicks of different classes")
def test_a_prepared_photograph_gives_what_a_call_does_from_one_encoding(tiny, sam):
    segmenter = maviseg.Segmenter(tiny("dino"), resolution=64, objects=True)
    ready, clicks = segmenter.prepare(picture()), {"dog": [], "background": [(5, 180)]}
    for x, y, _ in DISCS:
        clicks["dog"].append((x, y))
        assert_labels_agree(result := ready(clicks=clicks))
        assert result.labels[y, x] == 1 and result.labels[180, 5] == 0
    assert sam.embedded == 1
    assert np.array_equal(result.labels, segmenter(picture(), clicks=clicks).labels)


def test_examples_judge_what_the_detector_finds(tiny, detect):
    detect(*zip(DISCS, [(0.4, 0), (0.3, 0), (0.3, 0.2)], strict=True))
    segmenter, masks = maviseg.Segmenter(tiny("dino"), resolution=128, objects=True), masks_of()
    shown, names = (
        ((masks[0] | masks[1]) + 2 * masks[2]).astype(np.uint8),
        ["background", "dog", "cat"],
    )
    bank = maviseg.harvest([picture()], segmenter, names, masks=[shown])
    ready = segmenter.prepare(picture())
    assert [ready(names[1:], bank=bank).labels[y, x] for x, y, _ in DISCS] == [1, 1, 2]
    assert len(ready(names[1:], bank=bank, min_score=0).objects) > len(ready(bank=bank).objects)


def test_a_picture_with_nothing_in_it_has_no_objects(segmenter, detect):
    result = segmenter(picture([]), ["dog", "cat"], objects=True, min_score=1)
    assert not result.labels.any() and list(result.without_specks().objects) == []
    assert len(result.objects.to_supervision()) == 0 and result.overlay().width == SIZE[0]


def test_without_objects_neither_model_is_loaded_and_pieces_are_scored(segmenter):
    assert_labels_agree(segmenter(picture(), ["dog", "cat"]))
    assert not {"sam", "detector"} & vars(segmenter.object_models).keys()
    with pytest.raises(ValueError, match="objects"):
        segmenter(picture(), ["dog"], min_score=0.5)

    labels, leads = np.array([[1, 0, 1]], np.int32), np.array([[0.5, -1, 3]], np.float32)
    result = maviseg.Segmentation(("background", "a"), labels, np.stack([0 * leads, leads], 2))
    expected = [(2, pytest.approx(0.953, abs=0.003)), (0, pytest.approx(0.622, abs=0.003))]
    assert [(each.left, each.score) for each in result.objects] == expected


def test_a_segmenter_that_has_loaded_sam_can_be_pickled(tiny):
    segmenter, boxes = maviseg.Segmenter(sam=tiny("sam")), {"dog": [(10, 10, 90, 90)]}
    expected = segmenter(picture(), boxes=boxes).scores
    copy = pickle.loads(pickle.dumps(segmenter))
    assert np.allclose(copy(picture(), boxes=boxes).scores, expected, atol=1e-5)


def test_memory_does_not_grow_as_objects_times_pixels():
    logits = torch.full((128, 128), -8.0)
    logits[4:124, 4:124] = 8
    photograph = Photograph(picture([]).resize((1000, 1000)))
    tracemalloc.start()
    objects = painted([Candidate(1, logits, 1)] * 100, ["", "a"], photograph, ())
    objects = agreeing(
        Objects((1000, 1000), objects), 1 * objects[0].mask, ["background", "a"], None
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(objects) == 100 and peak < 40e6  # the masks themselves would take 100e6


@given(arrays(bool, (3, 5, 6)), arrays(np.int32, (5, 6), elements=st.integers(0, 2)))
def test_objects_give_way_to_any_labels_and_no_further(masks, labels):
    classes = "background", "a", "b"
    assert np.array_equal(Runs.of(masks[0]).decoded(), masks[0])
    things = [Object(n, 0, 0, mask, 0.5).trimmed() for n, mask in zip("aab", masks, strict=True)]
    objects = Objects((5, 6), list(filter(None, things)))
    own = np.zeros_like(labels)
    for each in objects.bottom_up():
        own[each.window][each.inside] = classes.index(each.name)
    same = agreeing(objects, own, classes, None)
    assert [(o.box, o.area) for o in same] == [(o.box, o.area) for o in objects]

    changed = agreeing(objects, labels, classes, None)
    for label, name in enumerate(classes):
        covered = sum((o.mask for o in changed if o.name == name), np.zeros(labels.shape)) > 0
        assert not (covered & (labels != label) & (labels != own)).any()
        assert not label or covered[labels == label].all()


@pytest.mark.parametrize(("radius", "count"), [(13, 25), (11, 1)])
def test_a_mask_is_split_only_if_like_things_make_up_most_of_it(sam, radius, count):
    places = [(50 + 28 * column, 40 + 28 * row, radius) for row, column in np.ndindex(5, 5)]
    logits = torch.full((128, 128), -8.0)
    logits[17:111, 18:88] = 8
    sight = Sight(ObjectModels(), picture(places))
    assert len(crowds.split(sight, [Candidate(1, logits, 0.9)], ())) == count
