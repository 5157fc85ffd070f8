"""How far trained weights may move before their bank is refused."""

import pytest
import torch
import transformers

import maviseg
from maviseg.cli.demo import ASSETS
from maviseg.common.defaults import FEATURES_MODEL


def test_a_little_training_keeps_a_bank_and_much_does_not():
    model = transformers.AutoModel.from_pretrained(FEATURES_MODEL, local_files_only=True)
    clicks = {"suit": [(150, 400)]}
    capture = maviseg.Segmenter(model, resolution=224).capture(ASSETS / "demo.jpg", clicks=clicks)
    bank, positions = maviseg.harvest([capture]), model.embeddings.position_embeddings
    base, directions = positions.detach().clone(), torch.randn_like(positions).sign()

    def moved(step):
        positions.data = base + step * directions
        return maviseg.Segmenter(model, resolution=224).source

    with pytest.warns(UserWarning, match="other weights"):
        bank.require_source(moved(1e-3))
    with pytest.raises(ValueError, match="model"):
        bank.require_source(moved(1e-2))
