"""Photographs as people save them."""

import io
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms

import maviseg
from maviseg.io import folders, images, provenance

FAULTS = Path(__file__).parent / "faults"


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
    assert folders.find_images([tmp_path]) == [tmp_path / name]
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


def assert_near(found, expected, levels):
    assert np.abs(np.asarray(found, int) - np.asarray(expected.convert("RGB"), int)).max() <= levels


@pytest.mark.parametrize("opened", [False, True])
@pytest.mark.parametrize(
    "name",
    [
        "12_bits_in_16.tif",
        "float_past_one.tif",
        "rotated_grey.tif",
        "white_is_zero.tif",
        "linear_profile.png",
        "phone.heic",
    ],
)
def test_ramps(name, opened):
    images.enable_heif()
    found = images.read_image(Image.open(FAULTS / name) if opened else FAULTS / name)
    # Eight linear bits leave the darkest levels far apart.
    assert_near(found, Image.open(FAULTS / "ramp.png"), 7 if "linear" in name else 3)
    assert images.read_image(found) == found


@pytest.mark.parametrize("mode", ["L", "RGBA", "CMYK", "I;16"])
@pytest.mark.parametrize(("orientation", "undo"), [(6, "ROTATE_90"), (5, "TRANSPOSE")])
def test_rotated_tiffs(mode, orientation, undo, photo, tmp_path):
    expected = photo.convert("L" if mode in ("L", "I;16") else "RGB")
    stored = (
        Image.fromarray(np.array(expected, np.uint16) * 257)
        if mode == "I;16"
        else expected.convert(mode)
    )
    stored.transpose(Image.Transpose[undo]).save(tmp_path / "a.tif", tiffinfo={274: orientation})
    assert same(tmp_path / "a.tif", expected)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("bits", [10, 12, 14])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_few_bits_in_sixteen(mode, bits, compression, photo, tmp_path):
    values = np.array(photo.convert(mode), np.uint16) << (bits - 8)
    values[0, 0] = 65535  # a hot pixel
    tifffile.imwrite(tmp_path / "a.tif", values, compression=compression)
    box = (1, 1, *photo.size)
    assert_near(images.read_image(tmp_path / "a.tif").crop(box), photo.convert(mode).crop(box), 1)


@pytest.mark.parametrize("form", ["grey", "colour", "white is zero", "kelvins"])
def test_a_narrow_band_far_from_zero_is_stretched(form, tmp_path):
    values = np.array(Image.open(FAULTS / "offset_16_bit.png"), np.uint16)
    ramp = Image.fromarray(((values - 30_000.0) * 255 / 1020).round().astype(np.uint8))
    stored, photometric = {
        "grey": (values, "minisblack"),
        "colour": (np.stack([values] * 3, axis=-1), "rgb"),
        "white is zero": (65535 - values, "miniswhite"),
        "kelvins": (values / np.float32(100), "minisblack"),
    }[form]
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric=photometric)
    assert_near(images.read_image(tmp_path / "a.tif"), ramp, 1)


@pytest.mark.parametrize(("dtype", "scale"), [("<u2", 257), ("<u2", 256), ("f4", 1 / 255)])
def test_a_pale_picture_of_eight_bits_widened_stays_pale(dtype, scale, photo, tmp_path):
    pale = np.array(photo.convert("L")) // 20 + 120
    Image.fromarray((pale * float(scale)).astype(dtype)).save(tmp_path / "a.tif")
    assert_near(images.read_image(tmp_path / "a.tif"), Image.fromarray(pale), 1)


def test_a_dark_picture_of_eight_bits_widened_stays_dark(photo, tmp_path):
    dark = np.array(photo.convert("L")) // 20
    Image.fromarray(dark.astype(np.uint16) * 257).save(tmp_path / "a.png")
    assert same(tmp_path / "a.png", Image.fromarray(dark))


def test_an_srgb_profile_changes_no_pixel_and_a_broken_one_warns(photo, tmp_path):
    photo.save(
        tmp_path / "a.png",
        icc_profile=ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes(),
    )
    photo.save(tmp_path / "b.png", icc_profile=b"no profile")
    with pytest.warns(UserWarning, match="unusable colour profile"):
        assert same(tmp_path / "a.png", photo) and same(tmp_path / "b.png", photo)


def test_tensors_files_and_lists(photo):
    pixels, file = torch.tensor(np.array(photo)), io.BytesIO()
    photo.save(file, "PNG")
    assert same(pixels, photo) and same(pixels.permute(2, 0, 1), photo) and same(file, photo)
    for wrong, message in ((pixels.float(), "uint8"), ([photo], "one photograph")):
        with pytest.raises(ValueError, match=message):
            images.read_image(wrong)


def test_numpy_integers_as_a_grid(tmp_path):
    arrays = torch.ones(6, 1), torch.ones(6, 2)
    maviseg.Capture(*arrays, np.array([2, 3]), ["a"], size=np.int32([30, 20])).save(tmp_path / "a")
    assert maviseg.Capture.load(tmp_path / "a").grid == (2, 3)


def test_folders_with_links_loops_and_other_files(photo, tmp_path):
    for name in ("in/a.tga", "in/deep/b.PCX", "elsewhere/c.jpg"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        photo.save(tmp_path / name)
    for name, target in (
        ("linked", "elsewhere"),
        ("deep/loop", "in"),
        ("up", "."),
        ("self", "in/self"),
    ):
        (tmp_path / "in" / name).symlink_to(tmp_path / target)
    (tmp_path / "in/raw.CR3").write_text("")
    (tmp_path / "in/mask.png").write_bytes(provenance.png_bytes(photo, "mask"))
    with pytest.warns(UserWarning, match="left out .* 1 .cr3"):
        found = folders.find_images([tmp_path / "in"])
    assert [path.name for path in found] == ["a.tga", "b.PCX", "c.jpg"]


def srgb_profile():
    return ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def test_a_colour_profile_is_applied_under_the_transparency(tmp_path):
    profile = srgb_profile().replace(b"rXYZ", b"swap").replace(b"bXYZ", b"rXYZ")
    pixels = np.uint8([[[200, 40, 10, 255], [200, 40, 10, 0]]])
    Image.fromarray(pixels).save(
        path := tmp_path / "a.png", icc_profile=profile.replace(b"swap", b"bXYZ")
    )
    assert np.abs(np.array(images.read_image(path), int) - [[10, 40, 200], [255] * 3]).max() <= 2
    assert images.read_image(path, as_stored=True).getpixel((0, 0)) == (200, 40, 10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("space", [b"GRAY", b"CMYK"])
def test_a_profile_left_over_from_another_colour_space_is_ignored(space, photo, tmp_path):
    photo.save(tmp_path / "a.png", icc_profile=srgb_profile().replace(b"RGB ", space, 1))
    assert np.array_equal(images.read_image(tmp_path / "a.png"), photo)


def test_as_stored_ignores_the_orientation(photo, tmp_path):
    (exif := Image.Exif())[274] = 6
    photo.save(path := tmp_path / "a.png", exif=exif)
    for given in (path, Image.open(path), io.BytesIO(path.read_bytes())):
        assert np.array_equal(images.read_image(given, as_stored=True), photo)


def test_arrays_in_every_layout(photo, monkeypatch):
    rgb, grey = np.array(photo), photo.convert("L")
    for given in (rgb.transpose(2, 0, 1), np.array(photo.convert("RGBA"))):
        assert np.array_equal(images.read_image(given), rgb)
    assert np.array_equal(images.read_image(np.array(grey)), grey.convert("RGB"))
    for wrong in (rgb[None], rgb[..., 0].astype(float), rgb[0, 0]):
        with pytest.raises(ValueError, match="H×W×3"):
            images.read_image(wrong)
    with pytest.raises(ValueError, match="image is 90×0"):
        images.read_image(rgb[:0])
    monkeypatch.setattr(images, "MAX_PIXELS", 90 * 67)
    assert images.read_image(rgb).size == (90, 67)


def test_the_page_that_a_tiff_was_opened_at(photo, tmp_path):
    Image.new("RGB", (5, 5)).save(tmp_path / "a.tif", save_all=True, append_images=[photo])
    (opened := Image.open(tmp_path / "a.tif")).seek(1)
    assert np.array_equal(images.read_image(opened), photo)
    with pytest.raises(ValueError, match=r"absent\.tif: No such file or directory$"):
        images.read_image(tmp_path / "absent.tif")


@pytest.mark.parametrize(
    ("low", "high", "black", "white"),
    [(-500, 1500, -500, 1500), (0, 1e6, 0, 1e6), (0.01, 0.1, 0.01, 0.1), (60, 200, 0, 255)],
    ids=["signed", "past sixteen bits", "dark", "ordinary"],
)
def test_black_and_white_in_floats_with_a_hot_and_a_dead_pixel(low, high, black, white):
    values = np.linspace(low, high, 10_000, dtype=np.float32).reshape(100, 100)
    expected = 255 * (values - black) / (white - black)
    values[50, :2], expected[50, :2] = (1e9, -1e9), (255, 0)
    assert np.abs(np.array(images.read_image(Image.fromarray(values)))[..., 0] - expected).max() < 1
