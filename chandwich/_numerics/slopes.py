"""Derivatives of an array-valued function, at a step found from the function itself."""

from math import inf, sqrt

import numpy as np

from chandwich._numerics.probe import EPS, Parts
from chandwich._types import Array

_BENT = 3e-3  # second over first differences; the extrapolated error is near its fourth power


def _sizes(values: Array) -> Array:
    return np.abs(values).max(axis=0)


def slope(
    function: Parts,
    x: Array,
    centre: Array,
    guess: Array,
    eps: float = EPS,
    terms: Array | float = 0.0,
) -> tuple[Array, Array] | None:
    """A step along `guess`, and the change in the function over it to first order.

    Each column of the function has its own units. The step is long enough to stand clear of
    rounding, and short enough for every column to be nearly straight. None if there is no such
    step, as at a jump or on the edge of the domain. `terms` is the size of the terms in each
    column, which may cancel: a bend that is tiny beside it is no reason to shorten the step.
    """
    size, clear = _sizes(centre), 100 * sqrt(eps)
    negligible = clear * np.maximum(size, terms)
    short, long, length = 0.0, inf, 1.0
    best = None
    for _ in range(40):
        step = length * guess
        values = [function(x + node * step) for node in (1, -1, 0.5, -0.5)]
        up, down, half_up, half_down = values
        if up is None or down is None or half_up is None or half_down is None:
            long, factor = length, 0.03
        else:
            change, bend = _sizes(up - down), _sizes(up + down - 2 * centre)
            bent = (bend > _BENT * change) & (bend > negligible)
            if bent.any():
                straight = np.maximum(_BENT * change / bend, np.sqrt(negligible / bend))
                long, factor = length, max(0.3 * straight[bent].min(), 1e-3)
            else:
                best = step, (8 * (half_up - half_down) - (up - down)) / 6
                if (change > clear * size).any() or (bend > 0.01 * clear * size).any():
                    return best
                visible = (change / np.where(size > 0, size, inf)).max()
                short, factor = length, min(10 * clear / visible, 1e6) if visible else 1e6
        if long < 4 * short or length > 1e30:
            break
        length *= factor
        if not short < length < long:
            length = sqrt(short * long)
    if best is not None and not best[1].any():
        return guess, best[1]
    return best


def jumps(function: Parts, x: Array, centre: Array, span: Array, terms: Array) -> bool:
    """Whether a column that is flat along `span` at `x` has a discontinuity within `span`."""
    near = [function(x + share * span) for share in (1e-7, -1e-7)]
    flat = np.any([(values == centre).all(axis=0) for values in near if values is not None], axis=0)
    for end in (span, -span) if flat.any() else ():
        far = function(x + end)
        if far is None or not (moved := np.abs(far - centre) * flat).any():
            continue
        entry = np.unravel_index(np.argmax(moved), moved.shape)
        (low, before), (high, after) = (0.0, centre[entry]), (1.0, far[entry])
        for _ in range(20):
            middle = (low + high) / 2
            if (values := function(x + middle * end)) is None:
                return False
            if abs(values[entry] - before) > abs(after - values[entry]):
                high, after = middle, values[entry]
            else:
                low, before = middle, values[entry]
        if abs(after - before) > max(
            1e-2 * moved[entry], 1e-5 * np.maximum(_sizes(centre), terms)[entry[1]]
        ):
            return True
    return False
