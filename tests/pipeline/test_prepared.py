"""A prepared photograph gives what a whole call gives, and redoes only what has changed."""

import numpy as np
import pytest
import torch

import maviseg
from maviseg.core import staged
from maviseg.models.denoising import vae
from tests.models.test_segmenter import count_calls, load, offload_layers, stock

CLICKS = {"a": [(5, 5), (40, 9)], "b": [(80, 60)]}
pytestmark = pytest.mark.filterwarnings("ignore:.*first piece", "ignore:the default layers")


def assert_same(found, expected):
    assert found.classes == expected.classes and found.image == expected.image
    assert np.array_equal(found.scores, expected.scores)
    assert np.array_equal(found.labels, expected.labels)


def spy(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or function(*a, **k))
    return calls


@pytest.mark.parametrize("kind", ["dino", "clip", "clip and dino"])
def test_neither_the_model_nor_the_search_runs_again(kind, tiny, photo, anchors, monkeypatch):
    extra = {"dino": {"anchors": anchors}, "clip and dino": {"features_model": tiny("dino")}}
    segmenter = load(tiny, kind[:4], edges=True, neighbors=9, **extra.get(kind, {}))
    segmenter.bank = maviseg.harvest([photo], segmenter, "dog, cow")
    calls = [{"concepts": "dog|cat, cow", "background": True}, {"concepts": "cow, sofa"}]
    calls += [{"clicks": {"dog": CLICKS["a"], "b": CLICKS["b"]}}] * (kind == "dino")
    expected = [segmenter(photo, **call) for call in calls]
    ready = segmenter.prepare(photo)
    searches, passes = spy(monkeypatch, staged, "build_graph"), []
    hook = lambda module, _: passes.append(type(module))  # noqa: E731
    with torch.nn.modules.module.register_module_forward_pre_hook(hook):
        for call, whole in zip(calls, expected, strict=True):
            assert_same(ready(**call), whole)
    assert not searches and not passes


@pytest.mark.parametrize(
    ("kind", "options"),
    [("flux", {}), ("flux", {"offload": True, "dtype": "float8"}), ("sd3", {}), ("sd15", {})],
)
def test_diffusion_models_redo_only_what_the_words_change(kind, options, tiny, photo, monkeypatch):
    segmenter = load(tiny, kind, **options)
    expected = {words: segmenter(photo, words) for words in ("dog, cat", "mat, dog|cat")}
    ready = segmenter.prepare(photo)
    encodings, searches = spy(monkeypatch, vae, "encode"), spy(monkeypatch, staged, "build_graph")
    network, tokens = segmenter.model.network, set()
    if kind == "flux":
        network.x_embedder.register_forward_hook(lambda _, a, __: tokens.add(a[0].shape[1]))
    for words, whole in expected.items():
        assert_same(ready(words), whole)
    assert not encodings and (len(searches), tokens) == ((0, {1}) if kind == "flux" else (2, set()))
    passes = count_calls(next(m for m in network.modules() if isinstance(m, torch.nn.Linear)))
    assert not np.array_equal(ready(words, alpha=0.5).scores, whole.scores) and not passes


def test_flux_offloaded_by_its_user(tiny, photo):
    offload_layers(pipeline := stock(tiny, "flux"))
    segmenter = maviseg.Segmenter(pipeline, resolution=32, features="block", prompt="a dog")
    assert_same(segmenter.prepare(photo)("dog, cat"), segmenter(photo, "dog, cat"))


def test_options_hold_for_one_call(tiny, photo):
    ready = load(tiny, "dino").prepare(photo)
    for options in (
        {"alpha": 0.5, "edges": False},
        {"neighbors": 7, "bandwidth_rank": 2},
        {"iterations": 0},
        {"backend": "torch"},
        {},
    ):
        whole = load(tiny, "dino", **options)(photo, clicks=CLICKS)
        assert_same(ready(clicks=CLICKS, **options), whole)
    small = ready(clicks=CLICKS, preview=45)
    assert small.image.size == (45, 34) and np.array_equal(small.scores, whole.scores)
    planes = whole.scores.transpose(2, 0, 1)
    assert np.array_equal(small.labels, maviseg.upsample_labels(planes, small.image))
    with pytest.raises(TypeError, match="alfa"):
        ready(clicks=CLICKS, alfa=0.5)


def test_a_stored_capture(tiny, photo):
    segmenter = load(tiny, "dino")
    ready = segmenter.capture(photo, clicks={"x": [(1, 1)], "y": [(50, 50)]}).prepare(photo)
    assert_same(ready(clicks=CLICKS), segmenter(photo, clicks=CLICKS))
    assert ready().classes == ("x", "y")
    with pytest.raises(ValueError, match="no model"):
        ready("dog, cat")
