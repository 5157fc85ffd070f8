"""Masks by words, on trained weights and real photographs."""

import functools
import json
import re
from pathlib import Path

import numpy as np
import pytest
import skimage
import sklearn
import torch
import transformers
from PIL import Image
from torch.nn import functional

import maviseg
from maviseg.cli.demo import ASSETS
from maviseg.common.defaults import FEATURES_MODEL, WORDS_MODEL
from maviseg.models.siglip import rivals, text
from maviseg.models.siglip.model import TEMPLATES, Siglip
from tests.doc_examples import examples_of, run_examples
from tests.support import ROOT, run_python
from tests.trained.models import FIRST_SIGLIP, require_downloaded

CAT, ASTRONAUT = Path(skimage.data_dir, "chelsea.png"), ASSETS / "demo.jpg"
PAGODA = Path(sklearn.__file__).parent / "datasets/images/china.jpg"


@pytest.fixture(scope="module")
def ready(segmenter):
    return functools.cache(segmenter.prepare)


def classes_at(result, *points):
    return [result.classes[result.labels[y, x]] for x, y in points]


@functools.cache
def stock(name):
    return transformers.AutoModel.from_pretrained(name), transformers.AutoTokenizer.from_pretrained(
        name
    )


@torch.no_grad()
def stock_vector(name, word):
    model, tokenizer = stock(name)
    sentences = [template.format(word) for template in TEMPLATES]
    ids = tokenizer(sentences, padding="max_length", max_length=64, return_tensors="pt").input_ids
    vectors = model(input_ids=ids, pixel_values=torch.zeros(1, 3, 224, 224)).text_embeds
    return functional.normalize(vectors.mean(0), dim=0)


@pytest.mark.parametrize("name", [WORDS_MODEL, FIRST_SIGLIP])
def test_text_vectors_are_those_of_transformers(name, monkeypatch):
    require_downloaded(name)
    # The first SigLIP has no bundled vectors, and its rivals would take minutes.
    monkeypatch.setattr("maviseg.models.siglip.model.words_of", lambda groups: groups[0][:1])
    vectors = maviseg.Segmenter(name).model._word_vectors
    for word in ("Zebra", "RED fire engine", "café", "犬"):
        expected = stock_vector(name, word.lower())
        torch.testing.assert_close(vectors([word])[0], expected, rtol=0, atol=1e-5)


def test_the_bundled_vectors_are_the_default_models(segmenter):
    bundled = text._bundled(segmenter.model._word_vectors.fingerprint, TEMPLATES)
    assert bundled.keys() == {*rivals.words_of(rivals.read_rivals(None)), *rivals.FAMILIES}
    for word in list(bundled)[::20]:
        expected = stock_vector(WORDS_MODEL, word)
        torch.testing.assert_close(bundled[word], expected, rtol=1e-3, atol=1e-5)
    stock.cache_clear()


def test_the_bundled_capture_is_what_the_default_models_give(segmenter):
    bundled = maviseg.Capture.load(ASSETS / "demo-words.safetensors")
    fresh = segmenter.capture(ASTRONAUT, dict(list(bundled.classes.items())[1:]))
    assert fresh.classes == bundled.classes
    torch.testing.assert_close(bundled.scores.float(), fresh.scores, rtol=0, atol=1e-3)
    torch.testing.assert_close(bundled.features.float(), fresh.features, rtol=0, atol=0.03)


def test_things_are_found_and_others_are_not(ready):
    result = ready(ASTRONAUT)(["Woman", "FLAG", "space shuttle", "zebra", "sofa"])
    places = (225, 110), (30, 100), (415, 150), (335, 100)
    assert classes_at(result, *places) == ["Woman", "FLAG", "space shuttle", "background"]
    assert result.labels.max() == 3
    lower = ready(ASTRONAUT)(["woman", "flag", "space shuttle", "zebra", "sofa"])
    assert np.array_equal(lower.labels, result.labels)


@pytest.mark.parametrize("word", ["cat", "kitten", "animal", "Katze", "gato", "кошка", "猫"])
def test_a_rival_steps_aside_for_much_the_same_thing(word, ready):
    assert ready(CAT)([word]).labels.mean() > 0.7


@pytest.mark.parametrize("word", ["dog", "puppy", "sky", "car", "person"])
def test_but_not_for_something_else(word, ready):
    assert ready(CAT)([word]).labels.mean() < 0.01


def test_scenery_can_be_asked_for(ready):
    assert classes_at(ready(PAGODA)(["sky"]), (500, 40), (190, 200)) == ["sky", "background"]
    assert classes_at(ready(PAGODA)(["trees"]), (500, 40), (520, 380)) == ["background", "trees"]


@pytest.mark.parametrize(
    ("word", "gone", "staying"),
    [
        ("lawn", "grass", "tree"),
        ("lawn", "ground", "dirt"),
        ("train", "train", "ground"),
        ("puppy", "dog", "cat"),
        ("car", "car", "bus"),
        ("bicycle", "bicycle", "motorcycle"),
        ("pedestrian", "person", "car"),
        ("vehicle", "bus", "dog"),
    ],
)
def test_which_rivals_step_aside(word, gone, staying, segmenter):
    left = segmenter.model.vocabulary([word], True).rivals
    assert gone not in left and staying in left


def test_a_word_that_is_too_long(segmenter):
    with pytest.raises(ValueError, match=r"too long.*\d+ tokens"):
        segmenter(CAT, ["very " * 60 + "big cat"])


def test_clicks_load_no_siglip(monkeypatch):
    monkeypatch.setattr(Siglip, "load_parts", None)
    clicks = {"woman": [(225, 110)], "rest": [(335, 100)]}
    expected = maviseg.Segmenter(FEATURES_MODEL)(ASTRONAUT, clicks=clicks).labels
    assert np.array_equal(maviseg.Segmenter().prepare(ASTRONAUT)(clicks=clicks).labels, expected)


_WATCHED = """
import re, transformers
from maviseg.cli.main import main
if {second}:
    transformers.SiglipTextModel.from_pretrained = transformers.AutoTokenizer.from_pretrained = None
try:
    main(["segment", {photo!r}, "--concepts", "kitten, zebra", "--out", {out!r}])
finally:
    print(re.search("VmHWM.*", open("/proc/self/status").read())[0])
"""


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="reads Linux's peak memory")
def test_a_second_run_needs_no_text_tower_and_little_memory(tmp_path, ready):
    for second in (False, True):
        output = run_python(_WATCHED.format(second=second, photo=str(CAT), out=str(tmp_path)), 900)
    assert "Not found: zebra" in output
    assert 1024 * int(re.search(r"VmHWM:\s*(\d+)", output)[1]) < 1.5e9
    assert json.loads((tmp_path / "chelsea.json").read_text())["labels"][0] == "background"
    expected = ready(CAT)(["kitten", "zebra"]).labels
    assert (np.array(Image.open(tmp_path / "chelsea.png")) == expected).mean() > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("guide", ["words", "folder", "clicks"])
def test_the_guides_run_on_the_real_models(guide, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run_examples(ROOT / f"docs/guides/{guide}.md")["result"]
    found = {result.classes[label] for label in np.unique(result.labels)}
    # The photograph that stands in for dog.jpg is an astronaut's, indoors.
    assert found & {"dog", "sofa", "lawn"} == ({"dog"} if guide == "clicks" else set())


def test_the_readmes_call_by_words_runs_as_written(tmp_path, monkeypatch):
    block = examples_of(ROOT / "README.md")[1]
    Image.open(CAT).save(tmp_path / "dog.jpg")
    monkeypatch.chdir(tmp_path)
    exec(block, names := {"maviseg": maviseg})
    assert names["result"].classes == ("background", "dog", "sofa")
    assert names["result"].labels.shape == (300, 451) and not (names["result"].labels == 1).any()
