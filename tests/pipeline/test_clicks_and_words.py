"""Which classes a query with clicks has, and that every way in gives the same mask."""

import numpy as np
import pytest
import torch
from PIL import Image

import maviseg
from maviseg.core.click_fit import border_tokens
from maviseg.models.dino import Dino
from maviseg.models.siglip.model import Siglip
from tests import reference
from tests.support import assert_contract

A, B, C = (20, 30), (70, 50), (45, 8)


@pytest.fixture(params=["siglip", "clip"])
def kind(request):
    return request.param


@pytest.fixture
def segmenter(kind, tiny):
    return maviseg.Segmenter(tiny(kind), features_model=tiny("dino"))


def class_at(result, point):
    return result.classes[result.labels[point[::-1]]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("concepts", "clicks", "background", "classes"),
    [
        (None, {"dog": [A]}, None, "background dog"),
        (None, {"dog": [A], "background": [B]}, None, "background dog"),
        (None, {"dog": [A], "cat": [B]}, None, "dog cat"),
        (None, {"dog": [A], "cat": [B]}, True, "background dog cat"),
        (None, {"background": [], "cat": [], "dog": [A]}, None, "background cat dog"),
        ("dog", {"dog": [A]}, None, "background dog"),
        ("cat, dog", {"dog": [A], "background": [B]}, True, "background cat dog"),
        ("cat, dog", {"sky": [C], "dog": [A]}, True, "background cat dog sky"),
        ("cat, dog", {"background": [B], "dog": [A]}, False, "background cat dog"),
    ],
)
def test_the_classes(concepts, clicks, background, classes, segmenter, photo):
    result = segmenter(photo, concepts, clicks=clicks, background=background)
    assert result.classes == tuple(classes.split())
    assert all(class_at(result, point) == name for name in clicks for point in clicks[name])
    again = segmenter.prepare(photo)(concepts, clicks=clicks, background=background)
    assert np.array_equal(again.scores, result.scores)
    assert np.array_equal(again.labels, result.labels)


def test_a_click_may_use_any_of_its_classs_words(segmenter, photo):
    result = segmenter(photo, "dog|puppy, cat", clicks={"Puppy": [A], "DOG": [B]}, background=False)
    assert result.classes == ("dog", "cat") and {class_at(result, p) for p in (A, B)} == {"dog"}


def test_clicks_correct_the_words_refined_scores(segmenter, photo):
    ready, features = segmenter.prepare(photo), segmenter.capture(photo, "dog, cat").features
    before = ready("dog, cat", background=True)
    assert np.array_equal(
        ready("dog, cat", clicks={"dog": []}, background=True).scores, before.scores
    )
    grid, scores = before.scores.shape[:2], torch.from_numpy(before.scores).flatten(0, 1)
    token = int((scores[:, 1] - scores.amax(1)).argsort()[len(scores) // 2 - 1])
    row, column = divmod(token, grid[1])
    point = (column + 0.5) * photo.width / grid[1], (row + 0.5) * photo.height / grid[0]
    after = ready("dog, cat", clicks={"dog": [point]}, background=True)
    expected = reference.fit_clicks(
        features, grid, [[], [token], []], 0, border_tokens(grid), scores
    )
    others = np.arange(len(scores)) != token  # that one may be lifted
    assert_contract(torch.from_numpy(after.scores).flatten(0, 1)[others], expected[others])
    assert (after.labels == 1).sum() > (before.labels == 1).sum()


@pytest.mark.parametrize("concepts", [None, "dog, cat"])
def test_the_command_and_a_stored_capture_give_the_calls_mask(
    concepts, kind, segmenter, tiny, photo, cli, tmp_path
):
    photo.save(path := tmp_path / "a.png")
    expected = segmenter(path, concepts, clicks={"dog": [A, B], "fox": [C]}, edges=True)
    flags = "--click", "dog:20,30", "--click", "dog:70,50", "--click", "fox:45,8", "--edges"
    flags += ("--concepts", concepts) if concepts else ()
    model = "--model", tiny(kind), "--features-model", tiny("dino")
    cli("segment", path, *model, *flags, "--save-captures", "--out", out := tmp_path / "out")
    assert np.array_equal(Image.open(out / "a.png"), expected.labels)
    cli("refine", out / "a.safetensors", "--image", path, "--edges", "--out", tmp_path / "again")
    assert np.array_equal(Image.open(tmp_path / "again/a.png"), expected.labels)
    larger = maviseg.Capture.load(out / "a.safetensors").prepare(photo.resize((270, 201)))()
    assert larger.classes == expected.classes and class_at(larger, (136, 25)) == "fox"
    assert set(larger.clicked) == {(61, 91), (211, 151), (136, 25)}


@pytest.mark.parametrize("model", ["dino", "clip", "siglip"])
def test_clicks_follow_edges_by_every_way_in(model, tiny, photo, cli, tmp_path):
    lent = {} if model == "dino" else {"features_model": tiny("dino")}
    segmenter, clicks = maviseg.Segmenter(tiny(model), **lent), {"a": [A], "b": [B], "c": [C]}
    along, across = (segmenter(photo, clicks=clicks, edges=each).labels for each in (True, False))
    assert not np.array_equal(along, across)
    assert np.array_equal(segmenter(photo, clicks=clicks).labels, along)
    assert np.array_equal(segmenter.prepare(photo)(clicks=clicks).labels, along)
    photo.save(path := tmp_path / "a.png")
    flags = [each for name, [(x, y)] in clicks.items() for each in ("--click", f"{name}:{x},{y}")]
    flags += ["--features-model", tiny("dino")] if lent else []
    cli("segment", path, "--model", tiny(model), *flags, "--out", tmp_path / "out")
    assert np.array_equal(Image.open(tmp_path / "out/a.png"), along)


def test_a_model_without_dino_says_what_it_lacks(kind, tiny, photo):
    with pytest.raises(ValueError, match=r"need a DINO model.*features_model"):
        maviseg.Segmenter(tiny(kind), features_model="own")(photo, "dog, cat", clicks={"dog": [A]})


def test_clicks_after_words_run_no_model_again(tiny, photo, monkeypatch):
    for name, kind in ("WORDS_MODEL", "siglip"), ("FEATURES_MODEL", "dino"):
        monkeypatch.setattr(f"maviseg.pipeline.defaults.{name}", tiny(kind))
    monkeypatch.setattr(Siglip, "usual_features", tiny("dino"))
    expected = maviseg.Segmenter()(photo, clicks={"dog": [A]})
    segmenter = maviseg.Segmenter()
    assert segmenter.source["kind"] == "siglip"
    ready = segmenter.prepare(photo)
    for method in ("load_parts", "tokens"):
        monkeypatch.setattr(Dino, method, None)
    monkeypatch.setattr(Siglip, "encode_image", None)
    assert class_at(ready("dog", clicks={"dog": [A]}), A) == "dog"
    assert np.array_equal(ready(clicks={"dog": [A]}).labels, expected.labels)
