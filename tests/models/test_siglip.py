"""SigLIP on tiny random weights: its arithmetic, its cache, its rivals and its defaults."""

import errno
import itertools
import json
import pickle
import shutil

import numpy as np
import pytest
import torch
import transformers
from PIL import Image
from torch.nn import functional

import maviseg
from maviseg.common.defaults import FEATURES_MODEL, WORDS_MODEL
from maviseg.io import files
from maviseg.models import text_cache
from maviseg.models.siglip import rivals, text
from maviseg.models.siglip.model import TEMPLATES
from tests import tiny_models

WORDS = ["zebra", "red kite"]
FEW_RIVALS = ["sky|clouds", "wall"]


def unit(rows):
    return functional.normalize(rows, dim=-1)


def pixels_of(photo, size, mean, std):
    pixels = torch.tensor(np.array(photo.resize(size, Image.Resampling.BICUBIC))).double() / 255
    return ((pixels - torch.tensor(mean)) / torch.tensor(std)).permute(2, 0, 1)[None]


@torch.no_grad()
def reference_scores(folder, dino_folder, photo, words, behind):
    """docs/internals/scores.md in float64, through transformers' own forward passes."""
    model = transformers.SiglipModel.from_pretrained(folder, dtype=torch.float64)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)

    def raw(names):
        sentences = [template.format(name) for name in names for template in TEMPLATES]
        ids = tokenizer(sentences, padding="max_length", max_length=64, return_tensors="pt")
        pooled = model.text_model(input_ids=ids.input_ids).pooler_output
        return unit(unit(pooled).view(len(names), 3, -1).mean(1))

    scenery, things = (raw(rivals.words_of(each)) for each in (rivals.SCENERY, rivals.THINGS))
    centre = torch.cat([scenery, things]).mean(0)
    axis = unit(unit(scenery - centre).mean(0) - unit(things - centre).mean(0))
    vectors = unit(raw(behind + words) - centre)

    pixels, grid = pixels_of(photo, (64, 64), 0.5, 0.5), torch.zeros(8, 8, 16).double()
    for y, x in itertools.product((0, 4), repeat=2):
        tokens = model.vision_model(pixels[..., 8 * y : 8 * y + 32, 8 * x : 8 * x + 32])[0][0]
        grid[y : y + 4, x : x + 4] = unit(model.vision_model.head(tokens[:, None])).view(4, 4, 16)
    grey, gradient = pixels[0].mean(0), torch.zeros(64, 64).double()
    gradient[:, :-1] += (grey[:, 1:] - grey[:, :-1]).abs()
    gradient[:-1] += (grey[1:] - grey[:-1]).abs()
    gradient = gradient.view(8, 8, 8, 8).mean((1, 3))[..., None]
    blank = 1 / (1 + (4 * gradient / gradient.mean()) ** 2)
    grid = grid * (1 - blank / 2) + 0.2 * blank * unit(unit(raw(["sky", "wall"]) - centre).mean(0))
    planes = functional.interpolate((grid @ vectors.T).permute(2, 0, 1)[None], 16, mode="bilinear")

    dino = transformers.Dinov2Model.from_pretrained(
        dino_folder, dtype=torch.float64, attn_implementation="eager"
    )
    seen = pixels_of(photo, (64, 64), (0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    attention = dino(seen, output_attentions=True).attentions[-1][0, :, 0, 1:]
    saliency = (attention / attention.sum(1, keepdim=True)).mean(0).log()[:, None]
    saliency = (saliency - saliency.mean()) / saliency.std(correction=0)
    scores = planes[0].flatten(1).T * (1 - 0.6 * saliency * (vectors @ axis))
    if behind:
        scores += 0.065 * vectors @ axis
        shares = (1 - vectors[-len(words) :] @ axis / 0.4).clamp(0.2, 1)
        scores[:, -len(words) :] += 0.01 * np.log(len(behind) / len(words)) * shares
    return scores


@pytest.mark.parametrize("background", [True, False])
def test_scores_against_float64(background, tiny, photo):
    photo.paste((90, 140, 230), (0, 0, 40, 30))  # a blank sky
    segmenter = maviseg.Segmenter(tiny("siglip"), features_model=tiny("dino"), resolution=64)
    capture = segmenter.capture(photo, WORDS, background=background)
    behind = list(capture.classes.get("background", []))
    assert (len(behind) > 20) == background and capture.grid == (16, 16)
    expected = reference_scores(tiny("siglip"), tiny("dino"), photo, WORDS, behind)
    torch.testing.assert_close(capture.scores.double(), expected, rtol=0, atol=5e-4)


@pytest.mark.parametrize(
    ("options", "grid", "tiles"),
    [
        ({}, (8, 8), [4]),
        ({"resolution": (80, 24)}, (3, 10), [3]),
        ({"keep_aspect": True}, (7, 9), [4, 2]),
        ({"window": 32}, (8, 8), [4, 4, 1]),
    ],
)
def test_tiles_have_the_trained_size_and_overlap_only_if_they_must(
    options, grid, tiles, tiny, photo
):
    segmenter, seen = maviseg.Segmenter(tiny("siglip"), features_model="own", **options), []
    segmenter.model.network.register_forward_pre_hook(
        lambda _, inputs: seen.append(inputs[0].shape)
    )
    assert segmenter.capture(photo, WORDS).grid == grid
    assert seen == [(count, 3, min(32, 8 * grid[0]), 32) for count in tiles]


@pytest.mark.parametrize("size", [(1, 1), (300, 2), (40, 40)])
def test_a_picture_of_one_colour(size, tiny):
    segmenter = maviseg.Segmenter(tiny("siglip"), features_model=tiny("dino"), keep_aspect=True)
    result = segmenter(Image.new("RGB", size, "white"), WORDS)
    assert result.labels.shape == size[::-1] and np.isfinite(result.scores).all()


def test_edges_and_background_are_on_for_siglip_and_off_for_clip(tiny, photo):
    words = list("abcdefgh")
    siglip, clip = (
        maviseg.Segmenter(tiny(kind), features_model="own", neighbors=4)
        for kind in ("siglip", "clip")
    )
    assert (siglip.edges, clip.edges) == (True, False)
    assert clip(photo, words).classes == tuple(words)
    assert siglip(photo, words).classes == ("background", *words)
    plain = maviseg.Segmenter(
        tiny("siglip"), features_model="own", neighbors=4, edges=False, background=False
    )
    result = siglip(photo, words, background=False)
    planes = result.scores.transpose(2, 0, 1)
    along, across = (maviseg.upsample_labels(planes, photo, edges=each) for each in (True, False))
    assert np.array_equal(result.labels, along) and not np.array_equal(along, across)
    for other in (
        plain(photo, words),
        plain.prepare(photo)(words),
        siglip(photo, words, background=False, edges=False),
    ):
        assert other.classes == tuple(words) and np.array_equal(other.labels, across)


def test_prepared_stored_pickled_and_loaded_models_agree(tiny, photo, tmp_path):
    segmenter = maviseg.Segmenter(tiny("siglip"), features_model="own")
    expected = segmenter(photo, WORDS)
    segmenter.capture(photo, WORDS).save(tmp_path / "a.safetensors")
    stored = maviseg.Capture.load(tmp_path / "a.safetensors").prepare(photo)
    model = transformers.AutoModel.from_pretrained(tiny("siglip"))
    loaded = maviseg.Segmenter(model, features_model="own", tokenizer=tiny_models.t5_tokenizer())
    assert loaded.source["weights"] == segmenter.source["weights"]
    for result in (
        segmenter.prepare(photo)([word.upper() for word in WORDS]),
        stored(),
        stored(background=True),
        pickle.loads(pickle.dumps(segmenter))(photo, WORDS),
        loaded(photo, WORDS),
    ):
        np.testing.assert_allclose(result.scores, expected.scores, atol=1e-3)
        assert (result.labels == expected.labels).mean() > 0.99
    with pytest.raises(ValueError, match="keeps the background"):
        stored(background=False)
    with pytest.raises(ValueError, match="needs its tokenizer"):
        maviseg.Segmenter(model)


@pytest.fixture
def text_loads(monkeypatch):
    loads, load = [], text._load_text_model
    monkeypatch.setattr(text, "_load_text_model", lambda *a: loads.append(1) or load(*a))
    return loads


def test_known_words_load_no_text_tower(tiny, photo, text_loads):
    def scores(words):
        return maviseg.Segmenter(tiny("siglip"), features_model="own").capture(photo, words).scores

    first = scores(WORDS)
    assert torch.equal(scores(["Zebra", "Red  Kite"]), first) and len(text_loads) == 1
    scores(["okapi"])
    assert len(text_loads) == 2


def test_another_text_tower_has_its_own_vectors_and_fingerprint(tiny, photo, tmp_path):
    def tuned(name, tensor):
        return tiny_models.fine_tuned(name, tensor) if name.startswith("text") else tensor

    other = tiny_models.altered(tiny("siglip"), tmp_path / "other", tuned)
    one, two = (
        maviseg.Segmenter(each, features_model="own").capture(photo, WORDS)
        for each in (tiny("siglip"), other)
    )
    assert one.source["weights"] != two.source["weights"]
    assert torch.equal(one.features, two.features) and not torch.equal(one.scores, two.scores)


def test_a_damaged_or_unwritable_cache_costs_only_time(tiny, photo, tmp_path, monkeypatch):
    def scores():
        return maviseg.Segmenter(tiny("siglip"), features_model="own").capture(photo, WORDS).scores

    expected = scores()
    for number, path in enumerate(text_cache.cache_folder().rglob("*.safetensors")):
        content = path.read_bytes()
        path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]) if number % 2 else content[:40])
    with pytest.warns(UserWarning, match="is damaged"):
        assert torch.equal(scores(), expected)
    (tmp_path / "file").touch()
    monkeypatch.setenv("MAVISEG_CACHE_DIR", str(tmp_path / "file"))
    with pytest.warns(UserWarning, match="cannot keep SigLIP's vectors"):
        assert torch.equal(scores(), expected)


def test_rivals_that_mean_the_same_step_aside_with_their_group():
    names = list(dict.fromkeys([*rivals.words_of(rivals.read_rivals(None)), *rivals.FAMILIES]))
    table = dict(zip([*names, "other"], torch.eye(len(names) + 1), strict=True))

    def gone(**cosines):
        rest = (1 - sum(each**2 for each in cosines.values())) ** 0.5
        table["x"] = sum(c * table[name] for name, c in (cosines | {"other": rest}).items())
        groups = rivals.read_rivals(None)
        left = rivals.remaining(groups, ["x"], lambda ws: torch.stack([table[w] for w in ws]))
        return set(rivals.words_of(groups)) - set(left)

    assert gone(dog=0.8, cat=0.5) == {"dog"}
    assert gone(meadow=0.5) == {"grass", "field", "meadow", "ground", "background"}
    assert gone(dog=0.43, cat=0.4, pig=0.3) == {"dog", "cat"}
    assert gone(dog=0.25) == set()
    assert gone(pet=0.9, dog=0.3) == {"dog", "cat", "bird", "rabbit"}
    assert gone(pet=0.7, dog=0.5) == {"dog"}
    members = {word for family in rivals.FAMILIES.values() for word in family.split()}
    assert members <= set(rivals.words_of(rivals.read_rivals(None)))


def test_the_list_can_be_read_and_replaced(tiny, photo, cli, tmp_path, monkeypatch):
    for name in ("_SAME", "_NEARLY_AS_NEAR"):  # random weights make synonyms of any two words
        monkeypatch.setattr(rivals, name, 0.999)
    (path := tmp_path / "rivals.txt").write_text(cli("rivals"), "utf-16")
    assert rivals.read_rivals(path) == rivals.SCENERY + rivals.THINGS
    segmenter = maviseg.Segmenter(tiny("siglip"), features_model="own", rivals=FEW_RIVALS)
    assert segmenter.capture(photo, ["Sky"]).classes == {"background": ("wall",), "Sky": ("Sky",)}
    own = segmenter.capture(photo, ["sky", "Background|lawn"]).classes
    assert own == {"Background": ("Background", "lawn", "wall"), "sky": ("sky",)}
    with pytest.raises(ValueError, match=r"rival.*background"):
        segmenter(photo, ["sky", "wall"])
    path.write_text("sky\nSky")
    with pytest.raises(ValueError, match=r"rivals.txt: .* twice"):
        maviseg.Segmenter(tiny("siglip"), features_model="own", rivals=path)


@pytest.fixture
def default_models(hub, root, tiny):
    for name, kind in (
        (WORDS_MODEL, "siglip"),
        (FEATURES_MODEL, "dino"),
    ):
        shutil.copytree(tiny(kind), root / name)
    yield hub
    for name in (WORDS_MODEL, FEATURES_MODEL):
        shutil.rmtree(root / name)


def test_with_no_model_only_words_fetch_siglip(
    default_models, tiny, photo, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr("maviseg.models.loading.hub._WORTH_A_LINE", 20_000)
    photo.save(path := tmp_path / "a.png")
    clicks, segmenter = {"a": [(5, 5)], "b": [(60, 40)]}, maviseg.Segmenter()
    ready = segmenter.prepare(photo)
    expected = maviseg.Segmenter(tiny("dino"))(photo, clicks=clicks).labels
    assert np.array_equal(ready(clicks=clicks).labels, expected)
    cli("segment", path, "--click", "a:5,5", "--click", "b:60,40", "--out", tmp_path / "out")
    assert np.array_equal(Image.open(tmp_path / "out/a.png"), expected)
    assert not any("siglip" in address for _, address in default_models.requests)

    output = cli(
        "segment", path, "--concepts", ",".join(WORDS), "--out", tmp_path / "out", "--overwrite"
    )
    assert f"MB of {WORDS_MODEL}" in output
    expected = maviseg.Segmenter(tiny("siglip"), features_model=tiny("dino"))(photo, WORDS)
    assert np.array_equal(Image.open(tmp_path / "out/a.png"), expected.labels)
    default_models.go_offline()
    for result in (ready(WORDS), segmenter(photo, WORDS)):
        np.testing.assert_allclose(result.scores, expected.scores, atol=1e-3)


def test_a_siglip_has_the_default_features_however_it_is_given(
    default_models, tiny, photo, cli, tmp_path
):
    expected = maviseg.Segmenter().capture(photo, WORDS)
    assert expected.source["features"].startswith("dino ")
    loaded = transformers.AutoModel.from_pretrained(tiny("siglip"))
    for segmenter in (
        maviseg.Segmenter(WORDS_MODEL),
        maviseg.Segmenter(tiny("siglip")),
        maviseg.Segmenter(loaded, tokenizer=tiny_models.t5_tokenizer()),
    ):
        assert torch.equal(segmenter.capture(photo, WORDS).features, expected.features)
    photo.save(path := tmp_path / "a.png")
    command = "segment", path, "--concepts", ",".join(WORDS), "--save-captures"
    cli(*command, "--model", WORDS_MODEL, "--out", tmp_path / "out")
    assert maviseg.Capture.load(tmp_path / "out/a.safetensors").source == expected.source


def test_siglips_own_features_are_asked_for_by_name_or_by_a_bank_of_them(
    default_models, tiny, photo, tmp_path
):
    own = maviseg.Segmenter(features_model="own")
    assert own.source["features"] == "siglip"
    maviseg.harvest([photo], own, WORDS).save(bank := tmp_path / "bank.safetensors")
    for model in (None, WORDS_MODEL):
        segmenter = maviseg.Segmenter(model, bank=bank)
        assert segmenter.source == own.source
        assert segmenter(photo, WORDS).classes == ("background", *WORDS)
    assert not any("dinov2" in address for _, address in default_models.requests)
    with pytest.raises(ValueError, match="bank was harvested with"):
        maviseg.Segmenter(tiny("dino"), bank=bank)


def test_bad_input_names_its_cause_and_leaves_nothing(hub, tiny, photo, cli, tmp_path, monkeypatch):
    photo.save(path := tmp_path / "a.png")

    def refused(words, *arguments):
        out = tmp_path / "out"
        output = cli("segment", path, "--concepts", words, "--out", out, *arguments, status=1)
        assert not list(out.rglob("*")) and not list(text_cache.cache_folder().rglob("*.partial"))
        return output

    model = "--model", tiny("siglip"), "--features-model", "own"
    assert "empty" in refused(" ", *model)
    assert "must hold names" in refused("dog|, cat", *model)
    assert "too long: in a sentence it makes 9" in refused("a" * 70, *model)
    naflex = shutil.copytree(tiny("siglip"), tmp_path / "naflex")
    (naflex / "config.json").write_text(json.dumps({"model_type": "siglip2"}))
    assert "NaFlex" in refused("dog", "--model", naflex)
    with pytest.raises(ValueError, match="must hold names, not ''"):
        maviseg.Segmenter()(photo, ["dog", ""])
    assert not hub.requests
    hub.go_offline()
    assert f"cannot fetch {WORDS_MODEL}" in refused("dog")

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(files.os, "fsync", full)
    assert "error: [Errno 28] No space left on device" in refused("okapi", *model)
