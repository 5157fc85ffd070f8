"""Clicks: their classes and tokens, and seeing to it that each clicked pixel keeps its class."""

import reprlib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from maviseg.common.names import clean_name, name_key
from maviseg.core import click_fit
from maviseg.core.examples import Examples
from maviseg.core.vocabulary import require_names

Clicks = Mapping[str, Sequence[tuple[float, float]]]

# The first of these that names a class makes it the rest of the picture.
_REST_NAMES = ("background", "rest", "bg", "other")
# In median margins: a click that leads by less than the first is given the second, which wins it
# about a token's area. Chosen on the `val` list of the VOC sample.
_SAFE_LEAD, _GIVEN_LEAD = 0.05, 2.0
_SWEEPS = 4  # lifting one token can cost a click in the next its lead
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
_DOT_RADIUS = 0.3  # in tokens


def plain(value: Any) -> Any:
    """Nested lists, from any nesting of arrays, tensors and iterables."""
    if hasattr(value, "tolist"):
        return value.tolist()
    nested = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    return list(map(plain, value)) if nested else value


def _points(name: str, given: object) -> list[tuple[float, float]]:
    """One point, or n×2 with any other axes of length 1, as SAM's are batched."""
    wanted = f"clicks for {name!r} must be a list of (x, y) points"
    try:
        points = np.array(plain(given), np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, not {reprlib.repr(given)}") from None
    if points.size and (points.shape[-1:] != (2,) or sum(n > 1 for n in points.shape) > 2):
        raise ValueError(f"{wanted}, but they have the shape {points.shape}")
    return [(x, y) for x, y in points.reshape(-1, 2).tolist()]


def require_clicks(clicks: Clicks) -> Clicks:
    """A copy in plain numbers, under clean names."""
    if not isinstance(clicks, Mapping):
        raise ValueError(
            'clicks must give each class its points, as in {"dog": [(x, y), ...]}, not '
            + reprlib.repr(clicks)
        )
    return {clean_name(n): _points(n, clicks[n]) for n in require_names("clicks", clicks)}


def rest_among(names: Sequence[str]) -> int | None:
    keys = list(map(name_key, names))
    return next((keys.index(name) for name in _REST_NAMES if name in keys), None)


def _look_like_fractions(clicks: Clicks) -> bool:
    numbers = [number for points in clicks.values() for point in points for number in point]
    return all(0 <= each <= 1 for each in numbers) and any(each % 1 for each in numbers)


class _PlacedClick(NamedTuple):
    label: int
    text: str
    place: tuple[float, float]  # of its pixel's centre, in rows and columns of tokens

    @property
    def token(self) -> tuple[int, int]:
        return int(self.place[0]), int(self.place[1])


class PlacedClicks:
    """On the token grid of a photograph with this width and height. A class may have none."""

    def __init__(self, clicks: Clicks, size: tuple[int, int], grid: tuple[int, int]) -> None:
        self.points, self.names, self._grid = clicks, tuple(clicks), grid
        self._clicks, (width, height) = [], size
        for label, (name, points) in enumerate(clicks.items()):
            for x, y in points:
                text = f"{name}:{x:g},{y:g}"
                if not (0 <= x < width and 0 <= y < height):
                    raise ValueError(f"the click {text} is outside the {width}×{height} image")
                place = (int(y) + 0.5) * grid[0] / height, (int(x) + 0.5) * grid[1] / width
                self._clicks.append(_PlacedClick(label, text, place))
        if _look_like_fractions(clicks):
            warnings.warn(
                "clicks are in pixels, and all of these lie in the top left corner. If they are "
                "fractions, multiply them by the photograph's width and height",
                stacklevel=1,
            )
        owners: dict[tuple[int, int], set[int]] = {}
        for click in self._clicks:
            owners.setdefault(click.token, set()).add(click.label)
        self._undisputed = [click for click in self._clicks if len(owners[click.token]) == 1]
        self.tokens = [
            click_fit.ClickedToken(click.label, click.token[0] * grid[1] + click.token[1])
            for click in self._clicks
        ]
        self.rest = rest_among(self.names)

    def cosines(self, unit: Tensor) -> Tensor:
        """For each class that has clicks: N unit tokens' cosines to the most alike of those."""
        labels, tokens = torch.tensor(self.tokens).T
        clicked, columns = labels.unique(return_inverse=True)
        return Examples(unit[tokens], columns, len(clicked)).scores(unit, self._grid)

    def _mixtures(self) -> tuple[np.ndarray, np.ndarray]:
        """n×4: the tokens that bilinear upsampling mixes at each undisputed click; their shares."""
        last = np.array(self._grid) - 1
        places = (np.array([click.place for click in self._undisputed]) - 0.5).clip(0, last)
        corners = places.astype(int)[:, None] + _CORNERS
        shares = (1 - np.abs(corners - places[:, None])).prod(2)
        return np.minimum(corners, last) @ (self._grid[1], 1), shares

    def lifted(self, field: Tensor) -> Tensor:
        """The N×K field, with a click's class raised at its token if it would lose its pixel."""
        if len(self.names) == 1 or not self._undisputed:
            return field
        scores, (tokens, shares) = field.cpu().numpy().copy(), self._mixtures()
        own = np.array([[click.label] for click in self._undisputed]) == np.arange(len(self.names))

        def leads(of: slice) -> np.ndarray:
            mixed = (scores[tokens[of]] * shares[of, :, None]).sum(1)
            return mixed[own[of]] - np.where(own[of], -np.inf, mixed).max(1)

        for _ in range(_SWEEPS):
            start = 0
            while (found := leads(slice(start, None))).min(initial=np.inf) < _SAFE_LEAD:
                first = int((found < _SAFE_LEAD).argmax())
                label, _, (row, column) = self._undisputed[start + first]
                lift = (_GIVEN_LEAD - found[first]) / shares[start + first].max()
                scores[int(row) * self._grid[1] + int(column), label] += lift
                start += first + 1
            if not start:
                break
        return torch.from_numpy(scores).to(field.device)

    def _pixel(self, click: _PlacedClick, shape: Sequence[int]) -> tuple[int, ...]:
        (row, column), (rows, columns) = click.place, self._grid
        return int(row * shape[0] / rows), int(column * shape[1] / columns)

    def pixels(self, shape: Sequence[int]) -> tuple[tuple[int, int], ...]:
        """As (x, y), in a mask with these rows and columns."""
        return tuple((x, y) for y, x in (self._pixel(click, shape) for click in self._clicks))

    def paint(self, labels: np.ndarray) -> None:
        """Gives a dot in its token to each click that is lost all the same, as along edges."""
        for click in self._undisputed:
            if labels[pixel := self._pixel(click, labels.shape)] != click.label:
                inside, offsets = [], []
                for place, pixels, tokens in zip(
                    click.place, labels.shape, self._grid, strict=True
                ):
                    centres = (np.arange(pixels) + 0.5) * tokens / pixels
                    inside.append(np.flatnonzero(centres.astype(int) == int(place)))
                    offsets.append(centres[inside[-1]] - place)
                rows, columns = np.nonzero(np.hypot(*np.ix_(*offsets)) <= _DOT_RADIUS)
                labels[inside[0][rows], inside[1][columns]] = labels[pixel] = click.label

    def warn_of_disputes(self, labels: np.ndarray) -> None:
        lost = [
            f"{click.text} went to {self.names[winner]}"
            for click in dict.fromkeys(self._clicks)
            if (winner := labels[self._pixel(click, labels.shape)]) != click.label
        ]
        if lost and not _look_like_fractions(self.points):
            warnings.warn(
                f"clicks of different classes share a token, so {'; '.join(lost)}. Move them "
                "apart, or use a higher resolution",
                stacklevel=4,
            )
