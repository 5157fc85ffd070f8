"""Telling from their shape that maps have their channels last, as `Segmentation.scores` has."""

from collections.abc import Sequence

_FEWEST_ROWS = 6  # a smaller grid has any shape by chance
# A square of this side is so seldom chance that the other reading must fit closely.
_TELLING_SIDE = 12


def _stretch_under(percent: int, grid: Sequence[int], shape: Sequence[int]) -> bool:
    one, other = grid[0] * shape[1], grid[1] * shape[0]
    return 100 * one < percent * other and 100 * other < percent * one


def has_channels_last(maps: Sequence[int], picture: Sequence[int]) -> bool:
    """Whether the first two of three axes are a grid for this height and width, and not the last.

    Models give square grids, or ones of the picture's shape to within a token.
    """
    first, middle, last = maps[-3:]
    if first < _FEWEST_ROWS or middle < _FEWEST_ROWS or middle == last:
        return False
    misfit = first * picture[1] - middle * picture[0]
    shaped_alike = -(picture[0] + picture[1]) < 2 * misfit < picture[0] + picture[1]
    stretch = 115 if first == middle >= _TELLING_SIDE else 200
    return (first == middle or shaped_alike) and not _stretch_under(
        stretch, (middle, last), picture
    )


def begin_with_one_grid(one: Sequence[int], other: Sequence[int]) -> bool:
    """Whether two maps agree on the first two of their three axes, and only on those."""
    same = one[-3] == other[-3] and one[-2] == other[-2] and one[-1] != other[-1]
    return same and one[-3] >= _FEWEST_ROWS and one[-2] >= _FEWEST_ROWS


def channels_last_error(name: str, shape: Sequence[int], otherwise: str) -> ValueError:
    what = "classes" if name == "scores" else "channels"
    return ValueError(
        f"{name} has shape {tuple(shape)}, which looks as if its {what} were last, and they must "
        f"come before the grid. Pass np.moveaxis({name}, -1, -3), or {name}.movedim(-1, -3). If "
        f"the grid really is {shape[-2]}×{shape[-1]}, {otherwise}"
    )
