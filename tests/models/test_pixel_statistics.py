"""A model's pixels are normalised as its own processor would, wherever that was saved."""

import json
import shutil
import warnings

import numpy as np
import pytest
import torch
import transformers

import maviseg
from maviseg.common import sources
from maviseg.models.pixels import normalised_pixels

OWN = {"image_mean": [0.1, 0.2, 0.3], "image_std": [0.4, 0.5, 0.6]}
OTHER = {"image_mean": [0.7] * 3, "image_std": [0.2] * 3}


@pytest.fixture
def saved(tiny, tmp_path):
    def save(plain=None, nested=None, kind="dino"):
        folder = shutil.copytree(tiny(kind), tmp_path / str(len(list(tmp_path.iterdir()))))
        processor = {"image_processor_type": "BitImageProcessor"}
        if plain is not None:
            (folder / "preprocessor_config.json").write_text(json.dumps(processor | plain))
        content = {} if nested is None else {"image_processor": processor | nested}
        (folder / "processor_config.json").write_text(json.dumps(content))
        return folder

    return save


@pytest.mark.parametrize(
    ("plain", "nested"),
    [
        (OWN, None),
        (None, OWN),
        (OTHER, OWN),
        (OWN | {"do_normalize": False}, None),
        (None, {"image_mean": 0.3, "image_std": 0.25}),
        ({"image_std": 0.4}, None),
        (OTHER, {}),
        (OWN | {"do_rescale": False}, None),
        (OWN | {"rescale_factor": 1 / 127.5}, None),
    ],
)
def test_the_pixels_are_those_of_transformers_own_processor(plain, nested, saved, photo):
    folder = saved(plain, nested)
    processor = transformers.AutoImageProcessor.from_pretrained(folder)
    expected = processor(photo, do_resize=False, do_center_crop=False).pixel_values[0]
    for model in folder, transformers.AutoModel.from_pretrained(folder):
        statistics = maviseg.Segmenter(model).model._statistics
        found = normalised_pixels([photo], photo.size, statistics)[0]
        assert np.allclose(found, expected, rtol=1e-5, atol=1e-5)


def test_a_null_is_what_the_processor_has_by_default(saved):
    null, absent = (
        saved(each) for each in (OWN | {"image_mean": None}, {"image_std": OWN["image_std"]})
    )
    assert maviseg.Segmenter(null).source["pixels"] == maviseg.Segmenter(absent).source["pixels"]


def test_defaults_that_cant_be_had_are_assumed_aloud(saved):
    folder = saved({"image_processor_type": "NoSuchProcessor", "image_std": 0.4})
    with pytest.warns(UserWarning, match=r"image_mean.*processor"):
        source = maviseg.Segmenter(folder).source
    assert source["pixels"] == [[0.485, 0.456, 0.406], [0.4] * 3]


@pytest.mark.parametrize("wrong", [{"image_std": 0}, {"image_mean": [1, 2]}, {"image_mean": "a"}])
def test_unusable_statistics_are_refused(wrong, saved):
    with pytest.raises(OSError, match=f"unusable pixel statistics: {next(iter(wrong))} is"):
        maviseg.Segmenter(saved(OWN | wrong))


@pytest.mark.parametrize("kind", ["clip", "siglip"])
def test_they_identify_a_capture_and_its_features(kind, saved, tiny, photo):
    def capture(model, features):
        return maviseg.Segmenter(model, features_model=features).capture(photo, ["dog", "cat"])

    usual = capture(tiny(kind), tiny("dino"))
    own, lent = capture(saved(None, OWN, kind), tiny("dino")), capture(tiny(kind), saved(OWN))
    assert sources.differences(usual.source, own.source) == {"pixels": ("usual", [*OWN.values()])}
    assert list(sources.differences(usual.source, lent.source)) == ["features_pixels"]
    assert not torch.allclose(usual.scores, own.scores, atol=1e-3)
    released = {key: value for key, value in own.source.items() if key not in sources.PIXELS}
    assert not sources.differences(released, own.source)

    bank = maviseg.harvest([usual])
    with pytest.warns(UserWarning, match="other pixel statistics"):
        bank.require_source(lent.source)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bank.require_source(own.source)


def test_masks_made_with_other_statistics_are_not_done(saved, cli, photos, tiny, tmp_path):
    options = photos, "--click", "a:9,9", "--skip-done", "--out", tmp_path / "out", "--model"
    cli("segment", *options, tiny("dino"))
    assert "already done" in cli("segment", *options, saved())
    assert "already done" not in cli("segment", *options, saved(None, OWN))
