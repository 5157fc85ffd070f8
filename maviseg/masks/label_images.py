"""Masks that are pictures: of class numbers, of colours, or in black and white."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from PIL import Image, ImageOps

from maviseg.io import drawing, images
from maviseg.masks.class_list import ClassList
from maviseg.masks.colour_tables import Colour
from maviseg.masks.mask import BACKGROUND, UNPAINTED, VOID, LabelMap, class_key, some_of

VOID_NUMBER = 255
UNNAMED = "object"  # the class of a black and white mask, if there is no list
_BLACK = 0, 0, 0
_UNLISTED = {_BLACK: UNPAINTED, (255, 255, 255): UNPAINTED, (224, 224, 192): VOID}  # VOC's outline
_COLOUR_DRIFT = 6  # in a channel: what a colour profile or a good JPEG does to a flat colour
_FRINGE = 5  # pixels: a soft brush's edge is thinner than this
_MOST_NOISE = 0.25  # the share of a JPEG's pixels that may have lost their colours
_NEARLY = 32  # grey levels from black or white


class Pixels(NamedTuple):
    """A picture as the few values that it holds."""

    codes: np.ndarray  # H×W, indexing the others
    areas: np.ndarray
    colours: np.ndarray  # RGBA
    numbers: np.ndarray | None  # unless it is in colour
    indexed: bool
    lossy: bool


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `np.unique`, but it sorts only the starts of runs, of which a mask has few."""
    flat = values.ravel()
    starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
    lengths = np.diff(starts, append=len(flat))
    found, codes = np.unique(flat[starts], return_inverse=True)
    spread = np.repeat(codes.astype(np.int32), lengths).reshape(values.shape)
    return found, spread, np.bincount(codes, lengths)


def pixels_in(file: IO[bytes], name: object = "a mask") -> Pixels:
    try:
        pixels = pixels_of(opened := Image.open(file))
    except (Image.UnidentifiedImageError, Image.DecompressionBombError) as error:
        raise ValueError("it is not a picture that Pillow reads") from error
    images.warn_of_other_frames(opened, name)
    return pixels


def pixels_of(source: Path | Image.Image | np.ndarray) -> Pixels:
    if isinstance(source, Path):
        with source.open("rb") as file:  # see `read_image` on rotated TIFFs
            return pixels_in(file, source)
    if isinstance(source, np.ndarray):
        grey = source.ndim == 2 and source.dtype.kind in "iuf"
        source = Image.fromarray(source.astype(np.float32) if grey else source)
    images.require_size(*source.size)
    lossy = source.format in ("JPEG", "MPO", "WEBP")
    picture = ImageOps.exif_transpose(source)
    if picture.mode == "P":
        numbers, codes, areas = _distinct(np.asarray(picture))
        palette = np.array([*(picture.getpalette() or ()), *[0] * 768])[:768].reshape(-1, 3)
        colours = np.pad(palette[numbers], ((0, 0), (0, 1)), constant_values=255)
        return Pixels(codes, areas, colours, numbers.astype(np.int64), True, lossy)
    if len(picture.getbands()) == 1:
        numbers, codes, areas = _distinct(
            np.asarray(picture.convert("L") if picture.mode == "1" else picture)
        )
        if (numbers % 1 != 0).any():
            raise ValueError("it holds fractions, not class numbers")
        numbers = np.where(numbers == 2**16 - 1, -1, numbers.astype(np.int64))
        greys = np.where(numbers < 0, 255, numbers.clip(max=255))
        colours = np.stack([greys, greys, greys, np.full_like(greys, 255)], axis=1)
        return Pixels(codes, areas, colours, numbers, False, lossy)
    packed, codes, areas = _distinct(np.asarray(picture.convert("RGBA")).view(np.uint32)[..., 0])
    colours = packed.view(np.uint8).reshape(-1, 4).astype(np.int64)
    grey = (colours[:, :3] == colours[:, :1]).all()
    greys = np.where(colours[:, 3] < 128, 0, colours[:, 0])
    return Pixels(codes, areas, colours, greys if grey else None, False, lossy)


def _is_thin(inside: np.ndarray) -> bool:
    """Whether it holds no square of _FRINGE pixels a side, and isn't most of the picture."""
    if inside.mean() > 0.5:
        return False
    for _ in range(_FRINGE - 1):
        inside = inside[1:, 1:] & inside[1:, :-1] & inside[:-1, 1:] & inside[:-1, :-1]
    return not inside.any()


def _hex(pixels: Pixels, chosen: np.ndarray) -> str:
    commonest = pixels.colours[chosen][np.argsort(-pixels.areas[chosen], kind="stable")]
    return some_of("#{:02x}{:02x}{:02x}".format(*colour) for colour in commonest.tolist())


def _matches(pixels: Pixels, table: Sequence[Colour], drift: int) -> np.ndarray:
    """For each of the picture's colours, the nearest of the table's within `drift`, or −1."""
    nearest, least = np.full(len(pixels.colours), -1), np.full(len(pixels.colours), drift + 1)
    for number, colour in enumerate(table):
        distances = np.abs(pixels.colours[:, :3] - colour).max(1)
        nearest[distances < least], least = number, np.minimum(least, distances)
    return nearest


def _share_in(pixels: Pixels, table: Sequence[Colour], drift: int) -> float:
    """Of the pixels that are painted."""
    blank = (_matches(pixels, list(_UNLISTED), drift) >= 0) | (pixels.colours[:, 3] < 128)
    known = _matches(pixels, [colour for colour in table if colour not in _UNLISTED], drift) >= 0
    return pixels.areas[known & ~blank].sum() / max(pixels.areas[~blank].sum(), 1)


def _by_colour(pixels: Pixels, table: Mapping[Colour, str], title: str) -> LabelMap:
    labels = {colour: label for label, colour in enumerate(table)}
    labels |= {colour: label for colour, label in _UNLISTED.items() if colour not in labels}
    nearest = _matches(pixels, list(labels), _COLOUR_DRIFT)
    clear = pixels.colours[:, 3] < 128
    if (unknown := (nearest < 0) & ~clear).any():
        area = pixels.areas[unknown].sum()
        noise = pixels.lossy and area < _MOST_NOISE * pixels.areas.sum()
        if not (noise or _is_thin(unknown[pixels.codes])):
            raise ValueError(f"it has the colours {_hex(pixels, unknown)}, which are no class's")
        warnings.warn(
            f"{title} has {area:,.0f} pixels in colours that are no "
            f"class's ({_hex(pixels, unknown)}). They are taken for soft edges, and left out",
            stacklevel=1,
        )
    found = np.where(clear, UNPAINTED, np.array([*labels.values(), VOID])[nearest])
    return LabelMap(found.astype(np.int32)[pixels.codes], tuple(table.values()))


def _own_table(pixels: Pixels, class_list: ClassList) -> dict[Colour, str] | None:
    """maviseg's colours for these classes, if they are the picture's. It has lost its labels."""
    for names in class_list.names, class_list.with_background().names:
        table = {
            (r, g, b): n
            for (r, g, b), n in zip(drawing.palette(names).tolist(), names, strict=True)
        }
        only_red = pixels.indexed and _share_in(pixels, [(255, 0, 0)], 0) == 1  # any palette has it
        if _share_in(pixels, list(table), 0) > 0.9 and not only_red:
            return table
    return None


def _colour_table(pixels: Pixels, class_list: ClassList) -> Mapping[Colour, str] | None:
    """None if the picture's numbers count. An editor keeps a palette's colours, not its order."""
    if pixels.numbers is not None:
        listed = [class_list.numbers.get(number) for number in pixels.numbers.tolist()]
        if pixels.indexed:
            coloured = [class_list.colours.get(tuple(each[:3])) for each in pixels.colours.tolist()]
            void = pixels.numbers == VOID_NUMBER
            agree = [a is not None and a == b for a, b in zip(listed, coloured, strict=True)]
            if (void | agree).all():
                return None
        elif all(name or n in (-1, 0) for name, n in zip(listed, pixels.numbers, strict=True)):
            return None
    if not class_list.colours:
        return _own_table(pixels, class_list) if class_list.words else None
    blank = (_matches(pixels, list(_UNLISTED), 0) >= 0).all()
    fits = _share_in(pixels, list(class_list.colours), _COLOUR_DRIFT) >= 0.5
    white = blank and (255, 255, 255) in class_list.colours
    return class_list.colours if fits or white or pixels.numbers is None else None


def _white(pixels: Pixels, others_count: Callable[[], bool]) -> np.ndarray | None:
    """Which of its values are the thing, if it is a black and white mask."""
    channels, opacity = pixels.colours[:, :3], pixels.colours[:, 3]
    painted = channels[opacity >= 128]
    if opacity.min() < _NEARLY and (painted == painted[:1]).all():
        return opacity >= 128  # one colour, on a clear layer
    least, most = channels.min(1) * opacity // 255, channels.max(1) * opacity // 255
    dark, light = most < _NEARLY, least > 255 - _NEARLY
    between = ~dark & ~light
    if not pixels.lossy:
        # Class numbers are dark too. A soft edge has more greys than near blacks, and is thin.
        numbered = pixels.areas[dark & (most > 0)].sum() > pixels.areas[between].sum()
        if numbered or (between.any() and not (light.any() and _is_thin(between[pixels.codes]))):
            return None
        if not between.any() and not pixels.indexed and light.any() and others_count():
            return None
    if pixels.indexed and not light.any():
        return None
    return least >= 128 if pixels.areas[between].sum() < 0.1 * pixels.areas.sum() else None


def counts_from_one(pixels: Pixels) -> bool:
    """Whether it shows that in its set 1 is the thing, and so 255 void and not white."""
    values = set() if pixels.numbers is None or pixels.indexed else set(pixels.numbers.tolist())
    return 1 in values and values <= {0, 1, VOID_NUMBER}


def _by_number(pixels: Pixels, class_list: ClassList) -> LabelMap:
    assert pixels.numbers is not None
    labels = {-1: VOID, VOID_NUMBER: VOID, 0: UNPAINTED}
    labels |= {number: label for label, number in enumerate(class_list.numbers)}
    numbers, greys = pixels.numbers.tolist(), pixels.colours[:, 0].tolist()
    # A program that shrinks PNGs makes a palette of a grey picture's values, in any order.
    grey = (pixels.colours[:, :3] == pixels.colours[:, :1]).all() and len(set(greys)) == len(greys)
    if pixels.indexed and grey and set(greys) <= labels.keys() and set(greys) - {0, VOID_NUMBER}:
        numbers = greys
    if unknown := [number for number in numbers if number not in labels]:
        first, last = min(class_list.numbers), max(class_list.numbers)
        advice = ""
        if unknown == [last + 1] and not class_list.has_background:
            advice = ". If 0 is the background, list that first, or pass --background"
        elif pixels.lossy:
            advice = ". A JPEG changes numbers: save masks as PNG"
        raise ValueError(
            f"it has the value{'s' * (len(unknown) > 1)} {some_of(unknown)}, but "
            f"{class_list.title} numbers its classes from {first} to {last}, and void is "
            f"{VOID_NUMBER}{advice}"
        )
    found = np.array([labels[number] for number in numbers], np.int32)
    return LabelMap(found[pixels.codes], tuple(class_list.numbers.values()))


def decode(
    pixels: Pixels, class_list: ClassList, title: str, others_count: Callable[[], bool] = bool
) -> LabelMap:
    """`others_count` says whether any picture of its set `counts_from_one`."""
    if (table := _colour_table(pixels, class_list)) is not None:
        return _by_colour(pixels, table, title)
    if len(class_list.names) <= 2:
        names = sorted(
            class_list.names or [UNNAMED], key=lambda name: class_key(name) != BACKGROUND
        )
        if (white := _white(pixels, others_count)) is not None:
            return LabelMap(white.astype(np.int32)[pixels.codes], (BACKGROUND, *names)[-2:])
        binary = pixels.numbers is not None and set(pixels.numbers.tolist()) <= {0, 1, VOID_NUMBER}
        if len(names) == 1 and (class_list.words or binary):
            class_list = (class_list if class_list.words else ClassList.of(names)).with_background()
    if not class_list.words:
        raise ValueError(
            "it doesn't name its classes; give them with --concepts or --concepts-file"
        )
    if pixels.numbers is None:
        raise ValueError(
            f"it is in colour ({_hex(pixels, pixels.areas > 0)}), but {class_list.title} doesn't "
            "give each class a colour of its own, as in 'dog #ff0000'"
        )
    return _by_number(pixels, class_list)
