"""Clicks in place of a user's: drawn at random, or each at the centre of the largest error."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from maviseg.evaluation.benchmarks import VOID
from maviseg.pipeline.clicks import Clicks

CLICKS = 20
SETBACK = 0.2  # of IoU, lost to one click after the second
Curve = list[float]  # the IoU before any click, and after each


class SimulatedClick(NamedTuple):
    x: int
    y: int
    inside: bool


def draw_clicks(truth: np.ndarray, count: int, seed: int, name: str) -> dict[int, list[list[int]]]:
    """(x, y) pixels of each label present, uniformly. They depend on nothing but the arguments."""
    generator = np.random.default_rng([seed, zlib.crc32(name.encode("utf-8", "replace"))])
    return {
        label: generator.choice(np.argwhere(truth == label)[:, ::-1], count).tolist()
        for label in np.unique(truth[truth != VOID]).tolist()
    }


def largest_class(truth: np.ndarray, has_background: bool) -> int | None:
    areas = np.bincount(truth[truth != VOID], minlength=1)
    areas[0] *= not has_background
    return int(areas.argmax()) if areas.any() else None


def by_class(clicks: Sequence[SimulatedClick], name: str) -> Clicks:
    return {
        each: [(click.x, click.y) for click in clicks if click.inside == inside]
        for each, inside in (("background", False), (name, True))
    }


def _centre(error: np.ndarray, inside: bool) -> tuple[float, SimulatedClick]:
    """The pixel that lies deepest in it, after that depth."""
    from scipy import ndimage

    depths = ndimage.distance_transform_edt(np.pad(error, 1))[1:-1, 1:-1]
    y, x = np.unravel_index(depths.argmax(), depths.shape)
    return depths[y, x], SimulatedClick(int(x), int(y), inside)


def curve_of(
    segment: Callable[[Sequence[SimulatedClick]], np.ndarray],
    truth: np.ndarray,
    label: int,
    count: int = CLICKS,
) -> Curve:
    """`segment` gives a boolean mask from all the clicks so far, and is first called with none."""
    wanted, scored = truth == label, truth != VOID
    clicks, curve = list[SimulatedClick](), []
    mask = segment(clicks) & scored
    while True:
        curve.append(float((mask & wanted).sum() / (mask | wanted).sum()))
        if len(curve) > count:
            return curve
        if curve[-1] < 1:
            errors = _centre(wanted & ~mask, True), _centre(mask & ~wanted, False)
            clicks.append(max(errors, key=lambda error: error[0])[1])
            mask = segment(clicks) & scored


def rows_of(curves: Sequence[Curve]) -> list[dict[str, Any]]:
    """After each click: the mean IoU, and the share of photographs that have had a setback."""
    if not curves:
        return []
    ious = np.array(curves)
    setbacks = np.diff(ious, prepend=0) < -SETBACK
    setbacks[:, :3] = False
    shares = np.logical_or.accumulate(setbacks, axis=1).mean(0)
    return [
        {"clicks": count, "iou": float(iou), "setbacks": float(share)}
        for count, (iou, share) in enumerate(zip(ious.mean(0), shares, strict=True))
    ]
