"""The docs' tables, links and examples."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from PIL import Image

import maviseg
from docs.scripts import show_benchmarks
from examples import instead_of_densecrf, noisy_maps
from maviseg.cli.demo import ASSETS
from maviseg.common.defaults import DETECTOR_MODEL, FEATURES_MODEL, SAM_MODEL, WORDS_MODEL
from tests import reference
from tests.doc_examples import PAGES, run_examples, runs_anywhere
from tests.support import ROOT, assert_contract

STAND_INS = {
    WORDS_MODEL: "siglip",
    FEATURES_MODEL: "dino",
    DETECTOR_MODEL: "owlvit",
    SAM_MODEL: "sam",
    "black-forest-labs/FLUX.1-schnell": "flux",
    "stabilityai/stable-diffusion-3-medium-diffusers": "sd3",
}


def title(page):
    return page.relative_to(ROOT).as_posix()


def test_the_tables_are_those_of_the_committed_run():
    page = (ROOT / "docs/reference/performance.md").read_text("utf-8")
    assert page.count("<!-- table:") > 5 and show_benchmarks.filled(page) == page


@pytest.mark.parametrize("page", PAGES, ids=title)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def check_own_model(names):
    demo, pixels = names["demo"], torch.tensor(np.array(Image.open(names["photo"])))
    assert_contract(names["refined"], reference.refine(demo.scores, demo.features))
    expected = reference.upsample_probabilities(names["logits"], pixels, logits=True)[1:2]
    assert (names["matte"] - expected).abs().max() < 1e-3
    matrix = reference.build_graph(*reference.knn(demo.features))
    assert_contract(names["smooth"], reference.diffuse(matrix, names["sigmoid_logits"]))


def check_readme(names):
    assert names["result"].classes == ("background", "dog", "sofa")
    pixels = torch.tensor(np.array(Image.open("dog.jpg")))
    expected = reference.upsample_probabilities(names["maps"], pixels).argmax(0)
    assert (names["labels"] == expected).float().mean() > 0.9999


def check_video(names):
    assert torch.equal(names["masks"], names["compiled_masks"])
    assert torch.equal(names["maps"], maviseg.refine_maps(names["query"], names["features"][0]))
    alone = maviseg.refine_maps(names["scores"][2], names["features"][2])
    assert torch.equal(names["masks"][2], maviseg.upsample_labels(alone, names["frames"][2]))


def check_formats(names):
    assert names["dog"].sum() == json.loads(Path("masks/dog.json").read_text())["pixels"][1]


CHECKS = {
    "README.md": check_readme,
    "docs/guides/own-model.md": check_own_model,
    "docs/guides/video.md": check_video,
    "docs/reference/formats.md": check_formats,
}


@pytest.mark.filterwarnings("ignore::UserWarning")  # random weights give cause for several
@pytest.mark.parametrize("page", list(filter(runs_anywhere, PAGES)), ids=title)
def test_every_python_example_runs_as_written(page, tiny, cli, tmp_path, monkeypatch, request):
    """A folder that has a model's name is taken for it. tests/trained runs the real ones."""
    monkeypatch.chdir(tmp_path)
    for name, kind in STAND_INS.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).symlink_to(tiny(kind))
    if page.name == "formats.md":
        shutil.copy(ASSETS / "demo.jpg", "dog.jpg")
        cli("segment", "dog.jpg", "--concepts", "dog", "--out", "masks")
    if page.name == "gpu.md":
        request.getfixturevalue("simulated")
    names = run_examples(page)
    if check := CHECKS.get(title(page)):
        check(names)


def test_the_example_behind_a_supervised_model(photo, tmp_path):
    sizes = {"depths": [1] * 4, "hidden_sizes": [8, 16, 20, 32], "decoder_hidden_size": 16}
    config = transformers.SegformerConfig(num_labels=5, initializer_range=0.5, **sizes)
    model = transformers.SegformerForSemanticSegmentation(config).eval()
    model.save_pretrained(tmp_path / "model")
    photo.save(tmp_path / "photo.png")
    instead_of_densecrf.main(*(str(tmp_path / n) for n in ("model", "photo.png", "mask.png")))

    seen = []
    model.register_forward_hook(lambda _, __, outputs: seen.append(outputs.logits[0]))
    instead_of_densecrf.segment(model, photo)
    options = {"logits": True, "box": (0, 0, 1, round(512 * 67 / 90) / 512)}
    planes = reference.upsample_probabilities(seen[0], torch.tensor(np.array(photo)), **options)
    expected = planes.argmax(0).numpy()
    assert len(np.unique(expected)) > 1
    assert (np.array(Image.open(tmp_path / "mask.png")) == expected).mean() > 0.999


def test_the_example_on_noisy_maps(photo, tiny, tmp_path):
    photo.save(tmp_path / "photo.png")
    noisy_maps.main(str(tiny("dino")), str(tmp_path / "photo.png"), str(tmp_path / "cutout.png"))

    model = transformers.Dinov2Model.from_pretrained(tiny("dino"), attn_implementation="eager")
    scores, features = noisy_maps.noisy_maps(model, photo)
    field = reference.refine(scores.flatten(1).T, features.flatten(1).T).T.view(scores.shape)
    expected = 255 * reference.upsample_probabilities(field, torch.tensor(np.array(photo)))[1]
    alpha = torch.tensor(np.array(Image.open(tmp_path / "cutout.png"))[..., 3])
    assert expected.max() - expected.min() > 200 and (alpha - expected).abs().mean() < 0.5
