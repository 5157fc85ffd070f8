"""From a query to masks, on made-up scores and with no model."""

import io
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image

import maviseg
from maviseg.backends import choice
from maviseg.core import staged
from maviseg.io.images import Photograph
from maviseg.models.model import Encoding, Model
from maviseg.pipeline.query import Query
from maviseg.pipeline.readout import read_out
from tests import reference
from tests.support import assert_contract, clustered

WORDS, GRID = ("dog", "cat", "sky"), (6, 8)
CLICKS = {"a": [(5, 5), (40, 9)], "b": [(80, 60)]}


@pytest.fixture
def capture(photo):
    features = torch.stack([clustered(48, 12), clustered(48, 12)])
    return maviseg.Capture(torch.randn(2, 48, 3), features, GRID, WORDS, {"model": "m"}, photo.size)


def flat(result):
    return torch.from_numpy(result.scores).flatten(0, 1)


def upsampled(result, image, edges):
    return maviseg.upsample_labels(result.scores.transpose(2, 0, 1), image, edges)


class Speaking(Model):
    """Gives a capture's scores for any words, and the features that `features_for` the first."""

    def __init__(self, capture, features_for=None):
        self.source, self.network, self.scored = {}, SimpleNamespace(dtype=None), []
        self._capture, self._features_for = capture, features_for

    def columns(self, vocabulary):
        return WORDS

    def grid(self, image):
        return GRID

    def encode_image(self, image, by_layer=False, reused=False):
        scores, features = self._capture.scores, self._capture.features

        def score(words):
            self.scored.append(words)
            return {
                None: (scores, self._features_for[words[0]] if self._features_for else features)
            }

        return Encoding(score, None if self._features_for else features)

    def prepare(self, photo, **options):
        return maviseg.PreparedImage(
            Photograph(photo), lambda _: self, Query(), None, options, True
        )


def test_the_same_words_are_scored_once_however_they_are_grouped(capture, photo):
    ready, scored = (model := Speaking(capture)).prepare(photo), model.scored
    apart, joined = ready("dog, cat, sky"), ready("dog|cat, sky")
    assert len(scored) == 1 and joined.classes == ("dog", "sky")
    assert np.array_equal(joined.scores[..., 0], apart.scores[..., :2].max(-1))
    assert ready("sky, dog").classes == ("sky", "dog") and len(scored) == 2
    with pytest.raises(ValueError, match="no scores for background"):
        ready("sky, dog", background=True)


def test_clicks_on_a_stored_capture_compare_its_mean_over_timesteps(capture):
    unit = torch.nn.functional.normalize(capture.features.mean(0))
    expected = torch.stack([(unit @ unit[tokens].T).amax(1) for tokens in ([0, 3], [47])], dim=1)
    raw = capture.open().scores(Query(clicks=CLICKS))
    assert torch.allclose(raw.values, expected.expand(2, -1, -1))
    assert raw.features is capture.features
    assert raw.words == ("a", "b")


@pytest.mark.parametrize("prepared", [False, True])
def test_bank_edges_and_options_reach_the_result(prepared, capture, photo):
    def segment(capture, bank=None, edges=None, **options):
        if prepared:
            return capture.prepare(photo, **options)(bank=bank, edges=edges)
        return capture.open(Photograph(photo)).segment(Query(bank=bank), edges, **options)

    bank = maviseg.harvest([replace(capture, concepts=WORDS[::-1])])
    options = {"neighbors": 9, "alpha": 0.6, "prototype_weight": 2}
    result = segment(capture, bank, **options)
    arrays = capture.scores.double().mean(0), capture.features.double().mean(0)
    assert_contract(flat(result), reference.refine(*arrays, bank.prototypes.flip(0), **options))
    assert np.array_equal(result.image, photo)

    tuned = replace(capture, source={"defaults": ["edges"]})
    for given, edges, followed in (capture, None, 0), (tuned, None, 1), (tuned, False, 0):
        result = segment(given, edges=edges, iterations=0)
        assert np.array_equal(result.labels, upsampled(result, photo, followed))
        assert not np.array_equal(result.labels, upsampled(result, photo, not followed))
    with pytest.raises(ValueError, match="same model"):
        segment(replace(capture, source={"model": "other"}), bank)
    for wrong in ({"backend": "none"}, {"prototype_weight": -1}, {"neighbors": 0, "iterations": 0}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            segment(capture, **wrong)


def test_without_a_photograph_the_mask_has_the_captured_size_or_else_the_grids(capture):
    for size, shape in (capture.size, (67, 90)), (None, GRID):
        result = replace(capture, size=size, source={"defaults": ["edges"]}).open().segment(Query())
        assert result.labels.shape == shape


def test_only_another_graph_is_built_again(capture, photo, monkeypatch):
    built, build = [], staged.build_graph
    monkeypatch.setattr(staged, "build_graph", lambda *a, **k: built.append(k) or build(*a, **k))
    assert not capture.prepare(photo, iterations=0).seconds.keys() - {"prepare"} and not built
    ready = capture.prepare(photo, neighbors=5)
    assert len(built) == 1
    for options, searches in [
        ({"alpha": 0.5}, 1),
        ({"neighbors": 9}, 2),
        ({"neighbors": 9, "bandwidth_rank": 2}, 3),
        ({"neighbors": 9, "bandwidth_rank": 2, "blend": 0.5}, 3),
        ({}, 4),
    ]:
        assert torch.equal(flat(ready(**options)), capture.refine(**{"neighbors": 5} | options))
        assert len(built) == searches
    stages = {"prepare", "build_graph", "scores", "fuse_scores", "upsample"}
    assert ready.seconds.keys() == stages | {"diffuse"} and min(ready.seconds.values()) > 0
    ready(iterations=0)
    assert ready.seconds.keys() == stages


def test_features_that_words_change_get_a_graph_of_their_own(capture, photo):
    features = {"dog": capture.features, "cat": capture.features.flip(1)}
    ready = Speaking(capture, features).prepare(photo, neighbors=5)
    for first, second in ("dog", "cat"), ("cat", "dog"):
        expected = replace(capture, features=features[first]).refine(neighbors=5)
        assert torch.equal(flat(ready([first, second, "sky"]))[:, 2], expected[:, 2])


def test_each_preview_has_its_own_size(capture, photo):
    ready = capture.prepare(photo)
    for side, size in (45, (45, 34)), (1, (1, 1)), (45, (45, 34)), (200, (90, 67)):
        result = ready(preview=side, edges=True)
        assert result.image.size == result.labels.shape[::-1] == size
        assert np.array_equal(result.labels, upsampled(result, result.image, True))
    assert ready(preview=200).image == result.image and ready.image.size == (90, 67)
    with pytest.raises(ValueError, match="preview must be"):
        ready(preview=0)


def test_clicks_that_cannot_be_meant(capture, photo):
    ready = capture.prepare(photo)
    for point in (90, 0), (0, 67), (-0.5, 0), (0, -0.5):
        with pytest.raises(ValueError, match="outside the 90×67 image"):
            ready(clicks={"a": [point], "b": [(0, 0)]})
    for points in [], (3, 4, 5), [(1, 2, 3)]:
        with pytest.raises(ValueError, match=r"list of \(x, y\)"):
            ready(clicks={"a": points})
    with pytest.warns(UserWarning, match="one column"):
        assert ready(clicks={"a": [(5, 5)]}, background=False).classes == ("a",)
    with pytest.warns(UserWarning, match=r"share a token.*(a:5,5 went to b|b:5,5 went to a)"):
        ready(clicks={"a": [(5, 5)], "b": [(5, 5), (80, 60)]})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ready(clicks={"a": [(0, 0)], "b": [(89.9, 66.9)]})


def test_clicks_ignore_autocast_and_gradients(capture, photo):
    expected = capture.prepare(photo)(clicks=CLICKS)
    ready = replace(capture, features=capture.features.clone().requires_grad_()).prepare(photo)
    with torch.autocast("cpu"):
        assert np.array_equal(ready(clicks=CLICKS).scores, expected.scores)


def test_prototypes_count_beside_clicks_alone_or_a_warning_says_why(capture, photo):
    ready, bank = capture.prepare(photo), maviseg.harvest([capture])
    clicks = {"dog": CLICKS["a"], "cat": CLICKS["b"]}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        light, heavy = (ready(clicks=clicks, bank=bank, prototype_weight=w) for w in (0.1, 5))
    assert (light.labels != heavy.labels).mean() > 0.05
    for unusable in CLICKS, {"dog": CLICKS["a"]}:
        with pytest.warns(UserWarning, match="bank is not used"):
            found = ready(clicks=unusable, bank=bank)
        assert np.array_equal(found.scores, ready(clicks=unusable).scores)


def test_nearest_gives_each_pixel_its_tokens_label(capture):
    field = torch.randn(48, 3)
    found = read_out(capture.open().scores(Query()), field, Photograph.blank((16, 18)), "nearest")
    expected = field.argmax(1).view(GRID).repeat_interleave(3, 0).repeat_interleave(2, 1)
    assert np.array_equal(found.labels, expected)


@pytest.mark.parametrize(("size", "small"), [((900, 2), (100, 1)), ((2, 900), (1, 100))])
def test_a_thin_photograph_keeps_a_row_of_pixels(size, small):
    reduced = Photograph(Image.new("RGB", size, "red"), Image.new("RGBA", size)).reduced(100)
    assert reduced.image.size == reduced.rgba.size == small
    assert (reduced.pixels == (255, 0, 0)).all()


def test_the_pictures_of_a_segmentation():
    labels = np.repeat(np.int32([[0, 1]]), 1000, 1).repeat(400, 0)
    grey = Image.new("RGB", (2000, 400), (100, 100, 100))
    result = maviseg.Segmentation(("background", "dog"), labels, np.zeros((1, 2, 2)), grey)
    assert np.array_equal(result.mask(), labels)
    assert result.mask().getpalette()[:6] == [38, 38, 38, 255, 232, 0]
    overlay = result.overlay()
    # Pillow's blend rounds down or to the nearest, by its version.
    assert overlay.getpixel((1500, 9)) in [(185, 172, 45), (185, 173, 45)]
    assert (np.array(overlay)[400:] == (255, 232, 0)).all(-1).any()  # in the legend
    assert Image.open(io.BytesIO(result._repr_png_())).width == 1600


@pytest.mark.parametrize("edges", [False, True])
def test_a_named_backend_runs_every_stage(edges, capture, photo, monkeypatch):
    asked, choose = set(), choice.choose
    monkeypatch.setattr(
        choice, "choose", lambda name, array: asked.add(name) or choose(name, array)
    )
    capture.prepare(photo, backend="torch")(edges=edges)
    capture.open(Photograph(photo)).segment(Query(), edges, backend="torch")
    assert asked == {"torch"}
