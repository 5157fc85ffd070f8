"""Pictures of which the model would see less than their owner does."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageDraw

from maviseg.io.images import UnreadableImageError, read_image
from maviseg.io.transparency import GREY, WHITE
from maviseg.masks.label_images import pixels_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PAGES = [Image.new("RGB", (16, 16), colour) for colour in ("red", "lime", "blue")]


def disc(fill, fringe=None, side=300):
    picture = Image.new("RGBA", (side, side))
    ImageDraw.Draw(picture).ellipse((side // 4,) * 2 + (3 * side // 4,) * 2, fill, fringe)
    return picture


@pytest.mark.parametrize(
    ("picture", "ground"),
    [
        (Image.open(Path(__file__).parent / "faults/white_on_transparent.png"), GREY),
        (disc((240, 238, 230)), GREY),
        (disc((255, 255, 255, 90)), GREY),
        (disc("white", side=1500).convert("LA"), GREY),
        (disc("white").convert("P"), GREY),
        (disc("yellow"), WHITE),
        (disc("black", fringe="white"), WHITE),
        (disc("white", fringe="black"), WHITE),
    ],
)
def test_transparency_is_laid_over_a_ground_that_shows_the_shape(picture, ground):
    pixels = np.asarray(read_image(picture), int)
    opaque = np.asarray(picture.convert("RGBA"))[..., 3] > 0
    assert (pixels[~opaque] == ground).all()
    assert np.abs(pixels[opaque] - ground).max() > 50


def test_a_wholly_transparent_picture_warns():
    with pytest.warns(UserWarning, match="wholly transparent"):
        read_image(Image.new("RGBA", (4, 4), (9, 9, 9, 0)))


@pytest.mark.parametrize("suffix", ["tif", "gif", "png", "webp"])
def test_of_several_frames_the_first_is_read_with_a_warning(suffix, tmp_path):
    path = tmp_path / f"pages.{suffix}"
    PAGES[0].save(path, save_all=True, append_images=PAGES[1:], lossless=True)
    with pytest.warns(UserWarning, match=f"pages.{suffix} has 3 pages or frames"):
        assert read_image(path).getpixel((0, 0)) == (255, 0, 0)
    with pytest.warns(UserWarning, match="has 3 pages"):
        pixels_of(path)
    with Image.open(path) as chosen:
        chosen.seek(2)
        assert read_image(chosen).getpixel((0, 0)) == (0, 0, 255)


def test_a_phones_previews_are_no_frames(tmp_path):
    PAGES[0].save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=PAGES[1:])
    assert read_image(tmp_path / "a.jpg").getpixel((0, 0))[0] > 250


@pytest.mark.parametrize("error", [IndexError("index out of range"), MemoryError()])
def test_whatever_a_decoder_raises_names_the_file(error, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    PAGES[0].save(tmp_path / "a.bmp")
    monkeypatch.setattr("PIL.ImageFile.ImageFile.load", fail)
    with pytest.raises(UnreadableImageError, match=r"a\.bmp: (index|MemoryError)"):
        read_image(tmp_path / "a.bmp")
