"""Reading photographs as upright 8-bit sRGB, however they were saved."""

import contextlib
import functools
import importlib.util
import io
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps

from maviseg.io import bit_depth, transparency
from maviseg.io.files import PathLike

ImageLike = PathLike | Image.Image | np.ndarray | torch.Tensor
Pixels = TypeVar("Pixels", np.ndarray, torch.Tensor)

MAX_PIXELS = 150_000_000
HEIF_SUFFIXES = {".heic", ".heif", ".hif"}


class UnreadableImageError(ValueError):
    pass


@dataclass(frozen=True)
class Photograph:
    image: Image.Image  # RGB, with any transparency laid over a plain ground
    rgba: Image.Image | None = None  # before that, if it has any

    @classmethod
    def blank(cls, size: tuple[int, int]) -> "Photograph":
        """For scores that come without theirs."""
        return cls(Image.new("1", size))

    @functools.cached_property
    def pixels(self) -> np.ndarray:
        """Kept, since Pillow is slow to give them."""
        return np.asarray(self.image)

    def reduced(self, side: int) -> "Photograph":
        """A copy with no side longer than this."""
        # Not Pillow's `thumbnail`, which in 13.1 can leave a thin picture no pixels at all.
        scale = min(side / max(self.image.size), 1)
        width, height = (max(int(each * scale + 0.5), 1) for each in self.image.size)
        image = self.image.resize((width, height), reducing_gap=2.0)
        return Photograph(image, self.rgba and self.rgba.resize(image.size))


@functools.cache
def enable_heif() -> bool:
    if importlib.util.find_spec("pillow_heif") is None:
        return False
    import pillow_heif

    pillow_heif.register_heif_opener()
    return True


def _apply_profile(image: Image.Image, profile: bytes) -> Image.Image:
    from PIL import ImageCms

    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        if source.profile.xcolor_space == "RGB " and _is_srgb(source):
            return image
        mode = {"GRAY": "L", "CMYK": "CMYK", "Lab ": "LAB"}.get(source.profile.xcolor_space, "RGB")
        if (mode == "CMYK") != (image.mode == "CMYK") or (
            mode == "L" and len(image.getbands()) > 2
        ):
            return image  # a profile left over from before the picture was converted
        target = ImageCms.createProfile("sRGB")
        converted = ImageCms.profileToProfile(image.convert(mode), source, target, outputMode="RGB")
    except (ImageCms.PyCMSError, OSError) as error:
        warnings.warn(f"ignoring an unusable colour profile ({error})", stacklevel=2)
        return image
    assert converted is not None
    if image.has_transparency_data:
        converted.putalpha(image.convert("RGBA").getchannel("A"))
    return converted


def _is_srgb(profile: Any) -> bool:
    """By what it does to a few colours. Converting from sRGB would only add rounding."""
    from PIL import ImageCms

    colours = np.array(
        [[[20] * 3, [128] * 3, [200, 40, 40], [40, 200, 40], [40, 40, 200]]], np.uint8
    )
    mapped = ImageCms.profileToProfile(
        Image.fromarray(colours), profile, ImageCms.createProfile("sRGB")
    )
    return bool(np.abs(np.asarray(mapped, int) - colours).max() <= 1)


def _upright_dpi(image: Image.Image, as_stored: bool) -> dict[Any, Any]:
    """Pillow gives 1 for a TIFF that states none."""
    dpi = tuple(map(float, image.info.get("dpi", ())))
    if len(dpi) != 2 or not all(1 < each < 1e6 for each in dpi):
        return {}
    return {"dpi": dpi[::-1] if not as_stored and orientation_of(image) > 4 else dpi}


def _decode(image: Image.Image, file: IO[bytes] | None, as_stored: bool) -> Photograph:
    require_size(*image.size)
    profile = None if as_stored else image.info.get("icc_profile")
    dpi = _upright_dpi(image, as_stored)
    image = bit_depth.to_eight_bits(
        image, file, (lambda x: x) if as_stored else ImageOps.exif_transpose
    )
    if profile:
        image = _apply_profile(image, profile)
    if rgba := image.convert("RGBA") if image.has_transparency_data else None:
        image = transparency.flattened(rgba)
    image = image.convert("RGB")
    for each in filter(None, (image, rgba)):
        each.info = dict(dpi)  # and nothing else, so that reading the result changes nothing
    return Photograph(image, rgba)


def warn_of_other_frames(image: Image.Image, name: object) -> None:
    """A phone's JPEG has previews, and a PSD has layers: neither are other pictures."""
    frames = 1
    with contextlib.suppress(Exception):  # the first was whole, whatever follows it
        frames = 1 if image.format in ("MPO", "PSD") else getattr(image, "n_frames", 1)
    if frames > 1:
        warnings.warn(
            f"{name} has {frames} pages or frames, and only the first is read; "
            "save each as a file of its own",
            stacklevel=1,
        )


def _open(file: IO[bytes], name: object, frame: int | None, as_stored: bool) -> Photograph:
    """`frame` is None if the caller has chosen none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        try:
            image = Image.open(file)
        except Image.UnidentifiedImageError:
            enable_heif()
            image = Image.open(file)
        if frame:
            image.seek(frame)
        photograph = _decode(image, None if frame else file, as_stored)
    if frame is None:
        warn_of_other_frames(image, name)
    return photograph


def upright_size(path: Path) -> tuple[int, int]:
    """Width and height. Of the commonest formats only the header is read."""
    with contextlib.suppress(OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = Image.open(path, formats=("JPEG", "PNG"))
        with image:
            return image.size[::-1] if orientation_of(image) > 4 else image.size
    return read_image(path).size


def orientation_of(image: Image.Image) -> int:
    """EXIF's. Those from 5 to 8 swap the sides."""
    orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    return orientation if orientation in range(1, 9) else 1


def require_size(width: int, height: int) -> None:
    if not 0 < width * height <= MAX_PIXELS:
        raise ValueError(f"image is {width}×{height}; the limit is {MAX_PIXELS:,} pixels")


def _is_grey_or_rgba(pixels: np.ndarray) -> bool:
    return pixels.dtype == np.uint8 and pixels.ndim >= 2 and pixels.shape[2:] in ((), (4,))


def channels_last(pixels: Pixels, batch: bool = False) -> Pixels:
    """An H×W×3 view of uint8 pixels that are H×W×3 or 3×H×W. With `batch`, an axis may precede."""
    shape, is_tensor = pixels.shape, isinstance(pixels, torch.Tensor)
    eight_bits = pixels.dtype == (torch.uint8 if is_tensor else np.uint8)
    if not (eight_bits and 3 <= len(shape) <= 3 + batch and (shape[-1] == 3 or shape[-3] == 3)):
        raise ValueError(
            f"image must be H×W×3 or 3×H×W uint8{', or a batch of such' * batch}, "
            f"not {tuple(shape)} {pixels.dtype}"
        )
    if shape[-1] != 3:
        pixels = pixels.swapaxes(-3, -2).swapaxes(-2, -1)
    require_size(pixels.shape[-2], pixels.shape[-3])
    return pixels


def read_image(source: ImageLike, *, as_stored: bool = False) -> Image.Image:
    """As RGB. `as_stored` ignores the orientation and the profile."""
    return read_photograph(source, as_stored=as_stored).image


def read_photograph(source: ImageLike, *, as_stored: bool = False) -> Photograph:
    if isinstance(source, torch.Tensor):
        source = channels_last(source).cpu().numpy()
    if isinstance(source, np.ndarray):
        source = source if _is_grey_or_rgba(source) else channels_last(source)
        require_size(source.shape[1], source.shape[0])
        source = Image.fromarray(source)
    if not isinstance(source, str | os.PathLike | Image.Image) and not hasattr(source, "read"):
        raise ValueError(
            "image must be one photograph: a path, a PIL image, or a uint8 array or tensor, not a "
            + type(source).__name__
            + ". For several, use Segmenter.stream" * isinstance(source, list | tuple)
        )
    # Pillow maps a file that it opened by name into memory, which scrambles a rotated TIFF.
    unread = getattr(source, "tile", None) and getattr(source, "format", None) == "TIFF"
    frame = source.tell() if isinstance(source, Image.Image) and unread else None
    given: Any = (unread and getattr(source, "filename", None)) or source
    name = getattr(given, "name", None) if hasattr(given, "read") else given
    name = name if isinstance(name, str | os.PathLike) else "the image"
    try:
        if isinstance(given, Image.Image):
            photograph = _decode(given, None, as_stored)
        elif hasattr(given, "read"):
            photograph = _open(given, name, None, as_stored)
        else:
            with Path(given).open("rb") as file:
                photograph = _open(file, name, frame, as_stored)
    except Warning:  # the caller has made it an error
        raise
    except Exception as error:  # Pillow's decoders raise many kinds on a damaged file
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        if isinstance(error, Image.UnidentifiedImageError):
            cause = "not an image that Pillow knows"
            if Path(name).suffix.lower() in HEIF_SUFFIXES and not enable_heif():
                cause = 'HEIC needs the capture extra: pip install -e ".[capture]"'
        raise UnreadableImageError(f"cannot read {name}: {cause}") from error
    if photograph.rgba and not photograph.rgba.getbbox():
        warnings.warn(f"{name} is wholly transparent, so there is nothing to see", stacklevel=1)
    return photograph
