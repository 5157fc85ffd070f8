"""Cutting a thing out of its photograph, with an outline that holds none of what lay behind it."""

from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch.nn import functional

from maviseg.core import specks
from maviseg.core.objects import Object, pieces_of

Pixels = Sequence[tuple[int, int]]  # (x, y)

# An island or a hole is a speck under the first share of the thing, and the second of the picture.
_SPECK_OF_THING, _SPECK_OF_PICTURE = 0.01, 0.002
_BAND = 1 / 160  # of the longer side: how far a mask's outline may lie from the thing's
_TELLING_CONTRAST = 30.0  # the RGB distance between the sides at which colour counts for half
_HAZE = 0.2  # an opacity this near to 0 or 1 is noise


def _without_specks(inside: np.ndarray, clicked: Pixels) -> np.ndarray:
    """The thing's largest piece stays, however small."""
    if not (areas := [piece.area for piece in pieces_of(Object("", 0, 0, inside))]):
        return inside
    least = max(_SPECK_OF_THING * sum(areas), specks.MIN_AREA * inside.size)
    least = min(least, _SPECK_OF_PICTURE * inside.size, max(areas))
    return specks.remove_specks(inside, int(least), keep=clicked)


def _grown(inside: np.ndarray, radius: int) -> np.ndarray:
    square = np.ones((2 * radius + 1,) * 2, np.uint8)
    return specks.opencv().dilate(inside.view(np.uint8), square).view(bool)


def _colours_near(
    rgb: np.ndarray, side: np.ndarray, sure: np.ndarray, radius: int, at: tuple[np.ndarray, ...]
) -> np.ndarray:
    """The mean colour of one side around each of these pixels, from its `sure` part if it can."""
    step = max(radius // 3, 1)
    weights = (sure[::step, ::step] + np.float32(0.01) * side[::step, ::step])[..., None]
    sums = np.concatenate([rgb[::step, ::step] * weights, weights], axis=2)
    sums = specks.opencv().blur(sums, (4 * radius // step + 1,) * 2)
    places = np.stack(at[::-1], axis=1) / (step * np.maximum(np.array(sums.shape[1::-1]) - 1, 1))
    planes, points = torch.from_numpy(sums).permute(2, 0, 1), torch.from_numpy(2 * places - 1)
    sums = functional.grid_sample(
        planes[None], points[None, None].float(), padding_mode="border", align_corners=True
    )[0, :, 0].T.numpy()
    return sums[:, :3] / np.maximum(sums[:, 3:], 1e-9)


def _matted(rgba: np.ndarray, inside: np.ndarray, clicked: Pixels, radius: int) -> None:
    """Multiplies the opacity by the thing's, and takes the other side's colour out of its edge."""
    near_inside, near_outside = _grown(inside, radius), _grown(~inside, radius)
    band = np.nonzero(near_inside & near_outside)
    front = _colours_near(rgba[..., :3], inside, ~near_outside, radius, band)
    back = _colours_near(rgba[..., :3], ~inside, ~near_inside, radius, band)
    # In the band a pixel mixes the two sides. Where their colours differ, that tells how much.
    contrast = np.square(front - back).sum(1)
    share = ((rgba[..., :3][band] - back) * (front - back)).sum(1) / np.maximum(contrast, 1)
    trust = contrast / (contrast + _TELLING_CONTRAST**2)
    side = specks.opencv().blur(255 * inside.view(np.uint8), (2 * radius + 1,) * 2)[band] / 255
    # Colour may always trim the mask, but adds to it only close by.
    mixed = trust * np.minimum(share.clip(0, 1), 3 * side) + (1 - trust) * side
    alpha = inside.astype(np.float32)
    alpha[band] = ((mixed - _HAZE) / (1 - 2 * _HAZE)).clip(0, 1)
    for x, y in clicked:
        alpha[y, x] = inside[y, x]
    solid = _without_specks(alpha > 0.5, clicked) if alpha.max() > 0.5 else inside
    soft = max(radius // 4, 1)
    edge = _grown(solid, soft) & _grown(~solid, soft) & (solid == (alpha > 0.5))
    alpha = np.where(edge, alpha, solid)
    behind = np.where(edge[band], 1 - share.clip(0, 1), 0) * trust
    rgba[..., :3][band] = (
        (rgba[..., :3][band] + behind[:, None] * (front - back)).clip(0, 255).round()
    )
    rgba[..., 3] = (alpha * rgba[..., 3]).round()


def cut_out(picture: Image.Image, inside: np.ndarray, clicked: Pixels = ()) -> Image.Image:
    """As RGBA, and transparent black but for `inside`. A `clicked` pixel stays on its side."""
    rgba = np.array(picture.convert("RGBA"))
    if inside.any():
        inside = _without_specks(inside, clicked)
        _matted(rgba, inside, clicked, max(round(_BAND * max(picture.size)), 2))
    else:
        rgba[..., 3] = 0
    rgba.view(np.uint32)[rgba[..., 3] == 0] = 0
    cut = Image.fromarray(rgba)
    cut.info = {key: value for key, value in picture.info.items() if key == "dpi"}
    return cut


def cut_out_object(
    picture: Image.Image, thing: Object, clicked: Pixels, whole: bool
) -> Image.Image:
    """As `cut_out`, at the cost of its box. Unless `whole`, it holds little more than that."""
    inside = thing.inside
    margin = max(inside.shape) // 32 + 8
    left, top = max(thing.left - margin, 0), max(thing.top - margin, 0)
    right, bottom = np.minimum(np.add(thing.box[2:], margin), picture.size).tolist()
    padding = (thing.top - top, bottom - thing.box[3]), (thing.left - left, right - thing.box[2])
    near = [(x - left, y - top) for x, y in clicked if left <= x < right and top <= y < bottom]
    cut = cut_out(picture.crop((left, top, right, bottom)), np.pad(inside, padding), near)
    return cut.crop((-left, -top, picture.width - left, picture.height - top)) if whole else cut
