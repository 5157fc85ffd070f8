"""Finding photographs, and reading them as upright 8-bit RGB however they were saved."""

import io
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from maviseg.io.files import PathLike, write_atomically

ImageLike = PathLike | Image.Image | np.ndarray

MAX_PIXELS = 150_000_000
# HEIC is listed although Pillow needs a plug-in for it, so that it is reported and not passed over.
_SUFFIXES = frozenset(
    {
        ".avif",
        ".bmp",
        ".gif",
        ".heic",
        ".heif",
        ".jfif",
        ".jp2",
        ".jpe",
        ".jpeg",
        ".jpg",
        ".pgm",
        ".png",
        ".ppm",
        ".tif",
        ".tiff",
        ".webp",
    }
)


class UnreadableImageError(ValueError):
    pass


def find_images(paths: Iterable[PathLike], skip: Path | None = None) -> list[Path]:
    """Files as given, and folders searched in depth less hidden entries and the folder `skip`."""
    found: dict[Path, Path] = {}
    for path in map(Path, paths):
        if not path.is_dir():
            found.setdefault(path.resolve(), path)
            continue
        inner = skip.resolve() if skip and path.resolve() in skip.resolve().parents else None
        inside = [
            file
            for file in sorted(path.rglob("*"))
            if file.suffix.lower() in _SUFFIXES
            and not file.is_dir()
            and not any(part.startswith(".") for part in file.relative_to(path).parts)
            and inner not in file.resolve().parents
        ]
        if not inside:
            raise ValueError(f"{path} holds no photographs")
        for file in inside:
            found.setdefault(file.resolve(), file)
    return list(found.values())


def _to_eight_bits(image: Image.Image) -> Image.Image:
    # Pillow's own conversion clips these modes at 255.
    values = np.nan_to_num(np.asarray(image, dtype=np.float32))
    peak = float(values.max())
    ranges = [65535] if image.mode.startswith("I;16") else [1, 255, 65535]
    white = next((limit for limit in ranges if peak <= limit), peak)
    return Image.fromarray((values * (255 / white)).round().clip(0, 255).astype(np.uint8))


def _to_rgb(image: Image.Image) -> Image.Image:
    if image.mode == "F" or image.mode.startswith("I"):
        image = _to_eight_bits(image)
    if image.mode == "CMYK" and image.info.get("icc_profile"):
        from PIL import ImageCms

        try:
            profile = ImageCms.ImageCmsProfile(io.BytesIO(image.info["icc_profile"]))
            target = ImageCms.createProfile("sRGB")
            image = ImageCms.profileToProfile(image, profile, target, outputMode="RGB") or image
        except (ImageCms.PyCMSError, OSError) as error:
            warnings.warn(f"ignoring an unusable CMYK colour profile ({error})", stacklevel=2)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def _decode(image: Image.Image, upright: bool) -> Image.Image:
    if not 0 < image.width * image.height <= MAX_PIXELS:
        raise ValueError(f"it is {image.width}×{image.height}; the limit is {MAX_PIXELS:,} pixels")
    return _to_rgb(ImageOps.exif_transpose(image) if upright else image)


def read_image(source: ImageLike, *, upright: bool = True) -> Image.Image:
    """Transparency is laid over white. `upright` applies the EXIF orientation."""
    if isinstance(source, np.ndarray):
        if source.dtype != np.uint8 or source.ndim < 2 or source.shape[2:] not in ((), (3,), (4,)):
            raise ValueError(f"image must be H×W×3 uint8, not {source.shape} {source.dtype}")
        source = Image.fromarray(source)
    try:
        if isinstance(source, Image.Image):
            return _decode(source, upright)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            with Image.open(source) as image:
                return _decode(image, upright)
    except (OSError, SyntaxError, ValueError, EOFError, Image.DecompressionBombError) as error:
        name = "the image" if isinstance(source, Image.Image) else source
        unknown = isinstance(error, Image.UnidentifiedImageError)
        cause = "not an image that Pillow knows" if unknown else getattr(error, "strerror", None)
        raise UnreadableImageError(f"cannot read {name}: {cause or error}") from error


def write_png(path: Path, image: Image.Image) -> None:
    content = io.BytesIO()
    image.save(content, "PNG")
    write_atomically(path, content.getvalue())
