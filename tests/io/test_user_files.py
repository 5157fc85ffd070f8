"""Photographs and word lists as people save them."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from maviseg import readout
from maviseg.io import drawing, images
from maviseg.io.class_lists import read_text
from maviseg.vocabulary import Vocabulary


def same(path, expected):
    return np.array_equal(images.read_image(path), expected.convert("RGB"))


@pytest.mark.parametrize("suffix", ["png", "tiff", "webp"])
@pytest.mark.parametrize(
    ("orientation", "undo"),
    [(3, "ROTATE_180"), (6, "ROTATE_90"), (8, "ROTATE_270"), (2, "FLIP_LEFT_RIGHT")],
)
def test_exif_orientation(orientation, undo, suffix, photo, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = orientation
    photo.transpose(Image.Transpose[undo]).save(tmp_path / f"a.{suffix}", exif=exif, lossless=True)
    assert same(tmp_path / f"a.{suffix}", photo)


@pytest.mark.parametrize(
    ("mode", "name"),
    [
        ("L", "a.png"),
        ("LA", "a.png"),
        ("P", "a.gif"),
        ("RGBA", "é.PNG"),
        ("CMYK", "a.TIF"),
        ("1", "a.bmp"),
    ],
)
def test_modes(mode, name, photo, tmp_path):
    photo.convert(mode).save(tmp_path / name)
    assert images.find_images([tmp_path]) == [tmp_path / name]
    assert same(tmp_path / name, photo if mode in ("RGBA", "CMYK") else photo.convert(mode))


@pytest.mark.parametrize(
    ("dtype", "scale", "name"),
    [("<u2", 257, "a.png"), (">u2", 257, "a.tif"), ("i4", 257, "a.tif"), ("f4", 1 / 255, "a.tif")],
)
def test_deep_greyscale(dtype, scale, name, photo, tmp_path):
    grey = photo.convert("L")
    Image.fromarray((np.array(grey, float) * scale).astype(dtype)).save(tmp_path / name)
    assert same(tmp_path / name, grey)


def test_transparent_pixels_are_white():
    assert images.read_image(Image.new("RGBA", (2, 2))).getpixel((0, 0)) == (255, 255, 255)


def test_unreadable_and_oversized(photo, tmp_path, monkeypatch):
    path = tmp_path / "a.jpg"
    photo.save(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ValueError, match=r"a\.jpg.*truncated"):
        images.read_image(path)
    monkeypatch.setattr(images, "MAX_PIXELS", 100)
    with pytest.raises(ValueError, match="limit is 100 pixels"):
        images.read_image(path)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize(
    "text",
    [
        "dog|puppy\ncafé table\n",
        "\r\n dog | puppy \r\n\r\ncafe\u0301\u00a0table",
        "dog|puppy\rcafé table\x1a",
        '"dog|puppy", "café table",',
        "dog|puppy;\ncafé table\t\n",
        "sep=;\n# pets, and furniture\n```\ndog|puppy;café table\n```",
    ],
)
def test_concept_files(text, encoding, tmp_path):
    (tmp_path / "words.txt").write_bytes(text.encode(encoding))
    found = Vocabulary.of(read_text(tmp_path / "words.txt"))
    assert found.classes == {"dog": ("dog", "puppy"), "café table": ("café table",)}


def test_legacy_code_page_is_refused_with_its_line(tmp_path):
    (tmp_path / "words.txt").write_bytes("dog\ncafé\n".encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 2.*UTF-8"):
        read_text(tmp_path / "words.txt")


def test_background_leaves_out_words_that_classes_use():
    classes = Vocabulary.of("Tree, Background|blur", background=True).classes
    assert classes == {
        "Background": ("Background", "blur", "floor", "grass", "sky", "wall", "road"),
        "Tree": ("Tree",),
    }


@given(
    st.tuples(*[st.integers(1, 9)] * 3), st.tuples(*[st.integers(1, 60)] * 2), st.integers(0, 99)
)
def test_readouts_match_whole_upsampling(shape, size, seed):
    scores = torch.randn(shape, generator=torch.Generator().manual_seed(seed))
    whole = torch.nn.functional.interpolate(
        scores.double().permute(2, 0, 1)[None], size[::-1], mode="bilinear"
    )[0]
    chosen = whole.gather(0, readout.bilinear_labels(scores, size).long()[None])[0]
    assert (whole.amax(0) - chosen).max() < 1e-5


def test_mask_keeps_labels_past_256_classes(tmp_path):
    labels = np.arange(1000, dtype=np.int32).reshape(20, 50)
    images.write_png(
        tmp_path / "a.png", drawing.indexed_mask(labels, [str(i) for i in range(1000)])
    )
    assert np.array_equal(Image.open(tmp_path / "a.png"), labels)
