"""The docs' tables, links and example."""

import re

import numpy as np
import pytest
import torch
import transformers
from PIL import Image

from docs.scripts import show_benchmarks
from examples import behind_segformer
from tests import reference
from tests.support import ROOT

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


def test_the_example_behind_another_model(photo, tmp_path):
    sizes = {"depths": [1] * 4, "hidden_sizes": [8, 16, 20, 32], "decoder_hidden_size": 16}
    config = transformers.SegformerConfig(num_labels=5, initializer_range=0.5, **sizes)
    model = transformers.SegformerForSemanticSegmentation(config).eval()
    model.save_pretrained(tmp_path / "model")
    photo.save(tmp_path / "photo.png")
    behind_segformer.main(*(str(tmp_path / name) for name in ("model", "photo.png", "mask.png")))

    seen = []
    model.register_forward_hook(lambda _, __, outputs: seen.append(outputs))
    behind_segformer.segment(model, photo)
    logits = torch.nn.functional.interpolate(seen[0].logits, 64, mode="bilinear", antialias=True)
    field = reference.refine(logits[0].flatten(1).T, seen[0].hidden_states[1][0].flatten(1).T)
    planes = reference.pixel_scores(field.T.view(5, 64, 64), torch.tensor(np.array(photo)), True)
    expected = planes.argmax(0).numpy()
    assert len(np.unique(expected)) > 1
    assert (np.array(Image.open(tmp_path / "mask.png")) == expected).mean() > 0.995
