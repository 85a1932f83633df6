"""Find, from the function itself, a step at which its curvature can be measured.

A function here returns the *parts* of a sum, or None outside its domain. The parts say how far
the maximiser would move under resampling (one "standard error" below), which gives a length that
is free of the units of both the argument and the value.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf, sqrt

import numpy as np
from scipy.linalg.blas import dnrm2 as norm

from chandwich._types import Array

Parts = Callable[[Array], Array | None]

STEP = 0.01  # in standard errors
EPS = float(np.finfo(float).eps)
_SLACK = 8.0
_TINY = 1e-290


@dataclass(frozen=True)
class Function:
    """A sum to maximise.

    Attributes
    ----------
    parts : callable
        The terms of the sum at a point, or None outside the domain.
    noise : float
        The error in the sum, where it is known to exceed rounding.
    eps : float
        The relative precision of a part.
    unit : float or None
        The curvature over one standard error. None: take it from the spread of the parts.
    slopes, hessian : callable or None
        Exact derivatives: of each part, and of the sum.
    """

    parts: Parts
    noise: float = 0.0
    eps: float = EPS
    unit: float | None = None
    slopes: Parts | None = None
    hessian: Parts | None = None

    def error(self, centre: Array) -> float:
        """The error in the sum near the point where the parts are `centre`."""
        return max(self.noise, 0.3 * self.eps * norm(centre), _TINY)

    def floor(self, centre: Array) -> float:
        """The least second difference that stands clear of that error."""
        error = self.error(centre)
        return max(300 * error, min(1e5 * error, STEP**2))

    def gain(self, x: Array, centre: Array) -> float:
        """The sum at `x` less that of `centre`, differenced first so that constants cancel."""
        parts = self.parts(x)
        return -inf if parts is None else float((parts - centre).sum())


@dataclass(frozen=True)
class Probe:
    """Differences over one step either side of a point.

    Attributes
    ----------
    step : ndarray
        The step.
    up, down : float
        The change in the sum over the step, and over minus the step.
    bend, spread : float
        The sizes of the parts' second and first differences.
    cramped : bool
        The domain's edge made the step shorter than wanted.
    measured : bool
        The curvature stands clear of rounding.
    """

    step: Array
    up: float = 0.0
    down: float = 0.0
    bend: float = 0.0
    spread: float = 0.0
    cramped: bool = False
    measured: bool = False


def first_steps(x: Array) -> Array:
    """A guess at the step along each axis, as columns, for `probe` to correct."""
    return np.diag(np.where(x == 0, 1e-3, 1e-3 * np.abs(x)))


def axis_steps(function: Function, x: Array, centre: Array) -> Array:
    """The step that `probe` finds along each axis, as columns."""
    return np.column_stack([probe(function, x, centre, s).step for s in first_steps(x).T])


def probe(function: Function, x: Array, centre: Array, guess: Array) -> Probe:
    """Stretch or shrink `guess` until it is about `STEP` standard errors long."""
    floor = function.floor(centre)
    short, long, length = 0.0, inf, 1.0
    best, best_miss = Probe(guess), inf
    blocked = 0
    for _ in range(40):
        step = length * guess
        above = function.parts(x + step)
        below = None if above is None else function.parts(x - step)
        if above is None or below is None:
            blocked += 1
            long, factor = length, max(0.2**blocked, 1e-6)
        else:
            above, below = above - centre, below - centre
            up, down = float(above.sum()), float(below.sum())
            # The norm stands in where the parts' curvatures cancel, at an inflection.
            bend = max(abs(up + down), norm(above + below))
            spread = 0.5 * norm(above - below)
            if function.unit is None:
                linear, constant = STEP * spread, floor
            else:
                linear, constant = 0.1 * STEP * spread, max(floor, STEP**2 * function.unit)
            ratio = bend / max(linear, constant)
            miss = max(ratio, 1 / ratio) if ratio > 0 else 1e300
            if miss <= _SLACK and bend >= 0.3 * floor:
                return Probe(step, up, down, bend, spread, False, True)
            if miss <= best_miss:
                best_miss = miss
                cramped = blocked > 0 and ratio < 1
                best = Probe(step, up, down, bend, spread, cramped, bend >= 0.3 * floor)
            if ratio < 1:
                short = length
            else:
                long = length
            factor = max(linear / bend, sqrt(constant / bend)) if 0 < bend < inf else 0.0
            factor = min(max(factor, 1e-4), 1e4) if bend else 1e4
        if long < 4 * short or length > 1e40:
            break
        length *= factor
        if not short < length < long:
            length = sqrt(short * long) if short else 0.1 * long
    if not (best.spread or best.bend):
        # No change over a fair step is no dependence, wherever the edge may be.
        return Probe(guess, cramped=short < 1e-3)
    return replace(best, cramped=True) if blocked and not best.measured else best
