import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import maviseg
from maviseg.models import text_cache
from maviseg.models.flux import t5_encoder


@pytest.fixture
def texts(monkeypatch):
    """How many T5 was given in each pass."""
    counts, run = [], t5_encoder.StreamedT5._run
    monkeypatch.setattr(
        t5_encoder.StreamedT5, "_run", lambda t5, ids: counts.append(len(ids)) or run(t5, ids)
    )
    return counts


@pytest.fixture
def embed(tiny):
    def run(words=("dog", "cat")):
        text = maviseg.Segmenter(tiny("flux"), layers=[0]).model._text
        return torch.cat(text.embed("", words), dim=1)

    return run


def rewrite(change, digest=True):
    for path in text_cache.cache_folder().rglob("*.safetensors"):
        with safe_open(path, "pt") as file:
            metadata = {k: v for k, v in file.metadata().items() if digest or k != "digest"}
        if (states := load_file(path)["states"].clone()).is_floating_point():
            path.unlink()
            save_file({"states": change(states).contiguous()}, path, metadata)


def test_a_second_run_reads_none_of_t5(embed, texts, monkeypatch):
    first = embed()
    embed(["dog", "cat", "bird"])
    monkeypatch.setattr(t5_encoder, "WeightTally", None)
    assert torch.equal(embed(), first) and texts == [3, 1]


@pytest.mark.parametrize(
    ("digest", "damage"),
    [
        (True, lambda states: states.nextafter(states + 1)),
        (True, lambda states: states.view(-1, 12)),
        (False, lambda states: states.index_fill(1, torch.tensor([3]), torch.nan)),
        (False, lambda states: states.index_fill(1, torch.arange(8), 0)),
        (False, lambda states: states[1:]),
    ],
)
def test_a_damaged_vector_is_computed_again(digest, damage, embed, texts):
    expected = embed()
    rewrite(damage, digest)
    with pytest.warns(UserWarning, match="is damaged"):
        assert torch.equal(embed(), expected)
    assert torch.equal(embed(), expected) and texts == [3, 3]


def test_files_that_are_no_tensors(embed):
    expected = embed()
    for path in text_cache.cache_folder().rglob("*.safetensors"):
        path.write_bytes(b"damaged")
    with pytest.warns(UserWarning, match="is damaged"):
        assert torch.equal(embed(), expected)


def test_released_entries_have_no_digest_and_are_used(embed, texts):
    expected = embed()
    rewrite(torch.clone, digest=False)
    assert torch.equal(embed(), expected) and texts == [3]
