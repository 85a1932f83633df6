"""Newton's method, whitened afresh at each step, so that it is free of units."""

from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from math import inf, sqrt

import numpy as np

from chandwich._numerics.probe import Function, axis_steps, first_steps, probe
from chandwich._numerics.quadratic import Quadratic, by_derivatives, by_differences
from chandwich._types import Array

_CLOSE = 3e-3  # standard errors; one more Newton step from here leaves about 1e-5
_MOST_COLLINEAR = 1e9


class Stop(Enum):
    """Why a search ended."""

    CONVERGED = auto()
    STALLED = auto()
    BLOCKED = auto()  # against the domain's edge, with gains perhaps left along it
    ON_EDGE = auto()  # at a maximum on the domain's edge
    DIVERGED = auto()
    EXHAUSTED = auto()


@dataclass(frozen=True)
class Ascent:
    """Where a search ended, with the parts there and what it had learnt of the scales."""

    x: Array
    parts: Array
    steps: Array
    model: Quadratic | None
    stop: Stop


def ascend(
    function: Function,
    x: Array,
    parts: Array,
    steps: Array | None = None,
    maxiter: int = 200,
    reach: float = inf,
) -> Ascent:
    """Climb from `x`, where the function has `parts`, to a local maximum.

    Parameters
    ----------
    function : Function
        What to maximise.
    x, parts : ndarray
        The start.
    steps : ndarray, optional
        A guess at the steps to difference over, as columns.
    maxiter : int
        The most Newton steps.
    reach : float
        The longest move, in standard errors.
    """
    if steps is None:
        steps = first_steps(x)
        if function.slopes is not None and function.hessian is None:
            steps = axis_steps(function, x, parts)
    model = None
    squeezed = idle = 0
    for _ in range(maxiter):
        if function.slopes is not None:
            model = by_derivatives(function, x, steps)
            blocked = False
        else:
            model, probes = by_differences(function, x, parts, steps)
            steps = np.column_stack([p.step for p in probes])
            blocked = any(p.cramped for p in probes)
        if model is None:
            return Ascent(x, parts, steps, None, Stop.BLOCKED if blocked else Stop.STALLED)
        floor, error = function.floor(parts), sqrt(model.unit)
        move, concave = model.slope, not model.convex.any()
        length = float(np.linalg.norm(move))
        close = length <= _CLOSE * error
        if close and not concave:
            move = np.where(model.convex, np.copysign(0.3 * error, move), move)
        elif length > reach * error:
            move = move * (reach * error / length)
        direction, rise = model.basis @ move, float(move @ model.slope)
        if close and concave and (last := function.parts(x + direction)) is not None:
            return Ascent(x + direction, last, model.steps(floor), model, Stop.CONVERGED)
        # With little left to gain, a long stride would only run far out along a plateau.
        expand = reach == inf and (function.unit is None or rise > function.unit)
        fraction, gain, moved, met_edge = _line_search(function, x, parts, direction, rise, expand)
        x, parts = x + fraction * direction, moved
        squeezed = squeezed + 1 if met_edge and (blocked or fraction < 0.1) else 0
        negligible = gain <= max(0.03 * floor, 1e-9 * model.unit)
        idle = idle + 1 if negligible else 0
        if parts.sum() > 1e100 or np.abs(x).max() > 1e100:
            return Ascent(x, parts, steps, model, Stop.DIVERGED)
        if squeezed >= (2 if blocked else 6) or (met_edge and blocked and negligible):
            return Ascent(x, parts, steps, model, Stop.BLOCKED)
        steps = model.steps(floor)
        if negligible and concave and rise <= max(floor, 1e-3 * model.unit):
            return Ascent(x, parts, steps, model, Stop.CONVERGED)
        if idle >= 4:
            return Ascent(x, parts, steps, model, Stop.STALLED)
        if not close and _collinear(steps):
            if gain < 1e-3 * model.unit:
                return Ascent(x, parts, steps, model, Stop.STALLED)
            steps = first_steps(x)
    return Ascent(x, parts, steps, model, Stop.EXHAUSTED)


def sweep(function: Function, x: Array, parts: Array, rounds: int = 4) -> tuple[Array, Array]:
    """Climb along one axis at a time: slow, but it does not leap into odd corners."""
    for _ in range(rounds):
        x, parts = _resize(function, x, parts)
        for axis in range(len(x)):
            local = probe(function, x, parts, first_steps(x)[:, axis])
            if local.measured:
                slope = (local.up - local.down) / 2
                direction, rise = local.step * (slope / local.bend), slope * (slope / local.bend)
                fraction, _, parts, _ = _line_search(function, x, parts, direction, rise, True)
                x = x + fraction * direction
    return x, parts


def _resize(function: Function, x: Array, parts: Array) -> tuple[Array, Array]:
    """Shrink the whole point by powers of ten, and try such multiples of each coordinate.

    A start of 0.1 is far too large for a calendar year's coefficient. One of 1 is so small for a
    range in metres that the function is flat there to the last digit.
    """
    factors = 10.0 ** np.arange(-8, 9)
    for axes, tried in [(True, factors[:8]), *((axis, factors) for axis in np.eye(len(x)) > 0)]:
        for point in [np.where(axes, x * factor, x) for factor in tried]:
            with suppress(Exception):  # the user's code need not survive a wild guess
                found = function.parts(point)
                if found is not None and (found - parts).sum() > function.floor(parts):
                    x, parts = point, found
    return x, parts


def _collinear(steps: Array) -> bool:
    rows = steps / np.abs(steps).max(axis=1, keepdims=True)
    if not np.isfinite(rows).all():
        return True
    values = np.linalg.svd(rows, compute_uv=False)
    return bool(values[0] > _MOST_COLLINEAR * values[-1])


def _line_search(
    function: Function, x: Array, centre: Array, direction: Array, rise: float, expand: bool
) -> tuple[float, float, Array, bool]:
    """The best multiple of `direction`, its gain and parts, and whether the edge was met."""
    best: tuple[float, float, Array] = (0.0, 0.0, centre)
    met_edge = False

    def attempt(fraction: float) -> float:
        nonlocal best, met_edge
        parts = function.parts(x + fraction * direction)
        if parts is None:
            met_edge = True
            return -inf
        gain = float((parts - centre).sum())
        # A late gain can be too small to show beside the whole, so compare parts with parts.
        if (gain if best[2] is centre else (parts - best[2]).sum()) > 0:
            best = (fraction, gain, parts)
        return gain

    gain = attempt(1.0)
    if best[0]:
        fraction = 1.0
        while expand and gain > 0.6 * rise and best[0] == fraction < 1e12:
            fraction *= 2
            attempt(fraction)
        if best[0] >= 4:
            middle = best[0]
            attempt(0.75 * middle)
            if best[0] == middle:
                attempt(1.5 * middle)
        return *best, False
    fraction, error = 1.0, function.error(centre)
    for tries in range(60):
        fraction *= 0.5 if tries < 4 else 0.2
        attempt(fraction)
        if best[0] > fraction or (not best[0] and fraction * rise < error):
            break
    return *best, met_edge
