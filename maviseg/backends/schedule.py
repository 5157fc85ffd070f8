"""Diffusion as a list of fused steps: x[t+1] = spread·P·x[t] + restart·S + carry·x[t−1].

With x[0] = S, both the power iteration and its shorter Chebyshev series take this form.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

Schedule = tuple[tuple[float, float, float], ...]

# Of the field's norm. About what rounding the distances to float32 does to H.
SERIES_TOLERANCE = 2.0**-18
_LONGEST_SERIES = 1024


class SeriesLimits(NamedTuple):
    """Which fields take the series, whose error is small against the widest spread of scores.

    It could still decide the label of a token whose scores are faint, as between sparse clicks, or
    whose leaders are dwarfed by a mask.
    """

    # Every token's scores must spread over this share of the widest spread...
    faint_spread: float = 1e-3
    # ...and three quarters of the tokens have a best score that leads by this share of it.
    faint_lead: float = 1e-4
    # The series' intermediate terms exceed the field's.
    widest_spread: float = 1e30


SERIES_LIMITS = SeriesLimits()


@functools.lru_cache(maxsize=64)
def power_iteration(alpha: float, blend: float, iterations: int) -> Schedule:
    """The definition, with the blend folded into the last step."""
    last = (blend * alpha, 1 - blend * alpha, 0.0)
    return ((alpha, 1 - alpha, 0.0),) * (iterations - 1) + (last,)


@functools.lru_cache(maxsize=64)
def chebyshev_series(alpha: float, blend: float, iterations: int) -> Schedule:
    """The same polynomial of P, to within SERIES_TOLERANCE, in fewer steps where that is possible.

    P is symmetric with its spectrum in [−1, 1], so dropping Chebyshev terms moves the result by at
    most the sum of their coefficients.
    """
    exact = power_iteration(alpha, blend, iterations)
    if iterations > _LONGEST_SERIES:
        return exact

    def response(eigenvalues: np.ndarray) -> Any:
        x = np.ones_like(eigenvalues)
        for spread, restart, _ in exact:
            x = spread * eigenvalues * x + restart
        return x

    c = np.polynomial.chebyshev.chebinterpolate(response, iterations)
    dropped_from = np.cumsum(np.abs(c[::-1]))[::-1]
    degree = max(int(np.count_nonzero(dropped_from > SERIES_TOLERANCE)) - 1, 3)
    if degree >= iterations:
        return exact
    # Clenshaw's recurrence. Its first term is c[degree]·S, folded into the first two steps.
    steps = [(2 * c[degree], c[degree - 1], 0), (2, c[degree - 2], -c[degree])]
    steps += [(2, c[k], -1) for k in range(degree - 3, 0, -1)] + [(1, c[0], -1)]
    return tuple((float(spread), float(restart), float(carry)) for spread, restart, carry in steps)
