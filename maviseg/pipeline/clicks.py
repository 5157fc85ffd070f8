"""Clicks: their classes and tokens, and seeing to it that each clicked pixel keeps its class."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from maviseg.core import click_fit
from maviseg.core.examples import Examples
from maviseg.core.vocabulary import clean_name, name_key, require_names

Clicks = Mapping[str, Sequence[tuple[float, float]]]

# The first of these that names a class makes it the rest of the picture.
_REST_NAMES = ("background", "rest", "bg", "other")
# In median margins: a click that leads by less than the first is given the second, which wins it
# about a token's area. Chosen on the `val` list of the VOC sample.
_SAFE_LEAD, _GIVEN_LEAD = 0.05, 2.0
_SWEEPS = 4  # lifting one token can cost a click in the next its lead
_CORNERS = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
_DOT_RADIUS = 0.3  # in tokens


class ClickOutsideError(ValueError):
    pass


def require_clicks(clicks: Clicks) -> Clicks:
    """A copy in plain numbers, under clean names."""
    require_names("clicks", clicks)
    copy = {}
    for name, points in clicks.items():
        try:
            copy[clean_name(name)] = [(float(x), float(y)) for x, y in points]
        except (TypeError, ValueError):
            raise ValueError(f"clicks for {name!r} must be a list of (x, y) points") from None
    return copy


class _Click(NamedTuple):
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
                    raise ClickOutsideError(
                        f"the click {text} is outside the {width}×{height} image"
                    )
                place = (int(y) + 0.5) * grid[0] / height, (int(x) + 0.5) * grid[1] / width
                self._clicks.append(_Click(label, text, place))
        owners: dict[tuple[int, int], set[int]] = {}
        for click in self._clicks:
            owners.setdefault(click.token, set()).add(click.label)
        self._undisputed = [click for click in self._clicks if len(owners[click.token]) == 1]
        self.tokens = [
            click_fit.Click(click.label, click.token[0] * grid[1] + click.token[1])
            for click in self._clicks
        ]
        keys = list(map(name_key, self.names))
        self.rest = next((keys.index(name) for name in _REST_NAMES if name in keys), None)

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

    def _pixel(self, click: _Click, shape: Sequence[int]) -> tuple[int, ...]:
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
        if lost:
            warnings.warn(
                f"clicks of different classes share a token, so {'; '.join(lost)}. Move them "
                "apart, or use a higher resolution",
                stacklevel=4,
            )
