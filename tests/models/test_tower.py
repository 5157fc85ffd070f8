"""Our own vision transformers against transformers', and a GPU's batches against single calls."""

import json
import os
import pickle
import shutil

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file

import maviseg
from maviseg.models.text_cache import cache_folder
from maviseg.models.tower import Tower
from tests import tiny_models
from tests.support import relative_error, run_python

WORDS = ["dog", "sofa"]


def shaken(folder, target):
    """Gains start as ones and biases as zeros, which would hide a mistake with them."""
    weights = load_file(path := shutil.copytree(folder, target) / "model.safetensors")
    noisy = {
        name: each + 0.2 * (each.ndim == 1) * torch.randn_like(each)
        for name, each in weights.items()
    }
    save_file(noisy, path, {"format": "pt"})
    return target


@pytest.fixture
def folders(tiny, tmp_path):
    return [shaken(tiny(kind), tmp_path / kind) for kind in ("siglip", "dino")]


@pytest.mark.parametrize(
    "options", [{}, {"resolution": (24, 56)}, {"resolution": 48, "window": 16}]
)
@pytest.mark.parametrize(("dtype", "limit"), [("float32", 1e-5), ("int16", 1e-3), ("int8", 0.05)])
def test_it_gives_transformers_capture_and_fingerprints(dtype, limit, options, folders, photo):
    siglip, dino = (transformers.AutoModel.from_pretrained(f, dtype=torch.float64) for f in folders)
    tokenizer = tiny_models.t5_tokenizer()
    theirs = maviseg.Segmenter(siglip, tokenizer=tokenizer, features_model=dino, **options)
    ours = maviseg.Segmenter(folders[0], features_model=folders[1], dtype=dtype, **options)
    assert isinstance(ours.model.network, Tower) and ours.model.for_features.precision == dtype
    assert ours.source == theirs.source and type(dino.encoder.layer[0].mlp.fc1) is torch.nn.Linear
    expected = theirs.capture(photo, WORDS)
    for each in ours, pickle.loads(pickle.dumps(ours)):
        found = each.capture(photo, WORDS)
        assert relative_error(found.features, expected.features) < limit
        assert relative_error(found.scores, expected.scores) < 2 * limit


@pytest.mark.parametrize("change", [{"hidden_act": "relu"}, {"num_hidden_layers": 2}])
def test_another_architecture_is_left_to_transformers(change, folders, photo):
    path = folders[1] / "config.json"
    config = json.loads(path.read_text()) | {"out_features": None, "out_indices": None}
    path.write_text(json.dumps(config | change))
    models = folders[1], transformers.AutoModel.from_pretrained(folders[1])
    found, expected = (maviseg.Segmenter(each).model.encode(photo).features for each in models)
    assert relative_error(found, expected) < 1e-5


def test_a_kept_fingerprint_outlives_neither_its_weights_nor_damage(folders):
    def fingerprint():
        return maviseg.Segmenter(folders[1]).source["weights"]

    before, path = fingerprint(), folders[1] / "model.safetensors"
    (note,) = (cache_folder() / "fingerprints").iterdir()
    note.write_bytes(b"0" + note.read_bytes())
    assert fingerprint() == before
    times = path.stat()
    save_file({name: -each for name, each in load_file(path).items()}, path, {"format": "pt"})
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert path.stat().st_size == times.st_size and fingerprint() != before


@pytest.mark.parametrize("features", ["own", "dino"])
def test_photographs_encoded_together_are_as_they_are_alone(features, folders, photo):
    model = maviseg.Segmenter(
        folders[0], features_model=folders[1] if features == "dino" else "own"
    ).model
    photographs = [photo, photo.rotate(40).resize((50, 70)), photo.point(lambda v: v // 9)]
    for image, together in zip(photographs, model.encode_together(photographs), strict=True):
        found, expected = (each.score(WORDS)[None] for each in (together, model.encode(image)))
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


def test_known_words_need_neither_transformers_nor_torchs_compiler(folders, photos, tmp_path):
    maviseg.Segmenter(folders[0], features_model=folders[1])(photos / "a.png", WORDS)
    arguments = ["segment", photos, "--concepts=dog,sofa", "--out", tmp_path / "out"]
    arguments += ["--model", folders[0], "--features-model", folders[1]]
    output = run_python(f"""
import contextlib, sys
from maviseg.cli.main import main
with contextlib.suppress(SystemExit):
    main({list(map(str, arguments))!r})
print("imported", sorted(sys.modules.keys() & {{"transformers", "torch._dynamo"}}))
""")
    assert "imported []" in output and (tmp_path / "out/a.png").exists()
