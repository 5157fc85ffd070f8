"""The docs' tables, links and examples."""

import re

import numpy as np
import pytest
import torch
import transformers
from PIL import Image

from docs.scripts import show_benchmarks
from examples import instead_of_densecrf, noisy_maps
from tests import reference
from tests.support import ROOT, assert_contract

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_tables_are_those_of_the_committed_run():
    page = (ROOT / "docs/performance.md").read_text("utf-8")
    assert page.count("<!-- table:") > 5 and show_benchmarks.filled(page) == page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_readmes_python_runs_as_written(monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    # The first needs trained weights, so tests/trained runs it.
    for block in re.findall(r"```python\n(.*?)```", PAGES[0].read_text("utf-8"), re.DOTALL)[1:]:
        exec(block, names)
    demo, pixels = names["demo"], torch.tensor(np.array(Image.open(names["photo"])))
    assert_contract(names["H"], reference.refine(demo.scores, demo.features))
    expected = reference.upsample_probabilities(names["maps"], pixels).argmax(0)
    assert (names["labels"] == expected).float().mean() > 0.9999
    expected = reference.upsample_probabilities(names["logits"], pixels, logits=True)[1:2]
    assert (names["matte"] - expected).abs().max() < 1e-3
    matrix = reference.build_graph(*reference.knn(demo.features))
    assert_contract(names["smooth"], reference.diffuse(matrix, names["sigmoid_logits"]))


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
