"""Argument checks. torch.compile traces all but `require_finite` and the warning."""

import math
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import torch
from torch import Tensor

MAX_TOKENS = 2**20
MAX_COLUMNS = 2**16  # channels or concepts
MAX_ITERATIONS = 2**16
# The graph's 2·N·κ entries are indexed with int32.
MAX_EDGES = 2**29
MAX_ELEMENTS = 2**32


def require_integer(name: str, value: int, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, Integral)) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    if value > most:
        raise ValueError(f"{name} is {value}, past the limit of {most:,}")
    return int(value)


def require_pair(name: str, value: Sequence[int]) -> tuple[int, int]:
    if not isinstance(value, (tuple, list)) or len(value) != 2:
        raise ValueError(f"{name} must be two positive integers, not {value!r}")
    side = f"a side of {name}"
    return require_integer(side, value[0], 1), require_integer(side, value[1], 1)


def require_number(name: str, value: float, most: float, *, inclusive: bool) -> float:
    in_range = isinstance(value, (float, Real)) and (0 <= value <= most)
    if not in_range or (value == most and not inclusive):
        raise ValueError(f"{name} must be in [0, {most}{']' if inclusive else ')'}, not {value!r}")
    return float(value)


def require_choice(name: str, value: str, choices: Iterable[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def diffusion_settings(alpha: float, blend: float, iterations: int) -> tuple[float, float, int]:
    return (
        require_number("alpha", alpha, 1, inclusive=False),
        require_number("blend", blend, 1, inclusive=True),
        require_integer("iterations", iterations, 0, MAX_ITERATIONS),
    )


def graph_settings(tokens: int, neighbors: int, bandwidth_rank: int) -> tuple[int, int]:
    """κ shrunk to N − 1, and m shrunk to κ."""
    neighbors = min(require_integer("neighbors", neighbors, 1), tokens - 1)
    if tokens * neighbors > MAX_EDGES:
        raise ValueError(f"neighbors × tokens is {tokens * neighbors:,}, past the limit of 2^29")
    return neighbors, min(require_integer("bandwidth_rank", bandwidth_rank, 1), neighbors)


def require_size(
    name: str, tokens: int, width: int, columns: str, most_tokens: int = MAX_TOKENS
) -> None:
    if tokens > most_tokens:
        raise ValueError(f"{name} has {tokens:,} tokens, past the limit of {most_tokens:,}")
    if width > MAX_COLUMNS:
        raise ValueError(f"{name} has {width:,} {columns}, past the limit of {MAX_COLUMNS:,}")
    if tokens * width > MAX_ELEMENTS:
        raise ValueError(f"{name} has {tokens * width:,} entries an image, past the limit of 2^32")


def require_same_device(name: str, array: Tensor, other_name: str, other: Tensor) -> None:
    if array.device != other.device:
        raise ValueError(f"{name} is on {array.device}, but {other_name} is on {other.device}")


def warn_of_one_class(advice: str = "") -> None:
    warnings.warn(
        "scores has one column, so its argmax is 0 everywhere. For foreground probabilities p, "
        f"pass the two columns 1 - p and p{advice}",
        stacklevel=3,
    )


def with_time_axis(array: Tensor, time_dim: int | None) -> Tensor:
    """A view shaped (..., T, N, columns)."""
    if time_dim is None:
        return array.unsqueeze(-3)
    axes = array.ndim
    known = isinstance(time_dim, (int, Integral)) and not isinstance(time_dim, bool)
    if not known or not (0 <= time_dim < axes - 2 or -axes <= time_dim < -2):
        raise ValueError(
            f"time_dim must be one of the axes before the last two of shape {tuple(array.shape)}, "
            f"not {time_dim!r}"
        )
    return array.movedim(int(time_dim), -3)


def require_finite(name: str, array: Tensor) -> None:
    # The extremes carry any NaN or infinity, with no mask the size of the array.
    if not torch.isfinite(torch.stack([array.amin(), array.amax()])).all():
        raise ValueError(f"{name} contains NaN or infinity")
