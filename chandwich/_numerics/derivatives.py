"""Accurate derivatives of every part of a sum, with an estimate of their error.

All of them are taken along lines in whitened coordinates, where the curvature is near -1. The
first and second derivatives along a line come from the same calls.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import sqrt
from typing import Any

import numpy as np
from numdifftools.fornberg import fd_weights_all
from numpy.polynomial import polynomial
from scipy.linalg.blas import dnrm2 as norm

from chandwich._numerics.probe import Function, Parts
from chandwich._types import Array

_STEP = 0.05  # standard errors
_DEGREES = (2, 4, 6, 8, 10, 12)
_QUIET = 1e-9  # noise, relative to the curvature over a standard error, that needs no averaging


@dataclass(frozen=True)
class Line:
    """Each part's first and second derivative along a line, and the error in the second's sum."""

    first: Array
    second: Array
    error: float


@dataclass(frozen=True)
class Stencil:
    """Differentiates a function at one point.

    Attributes
    ----------
    function : Function
        What to differentiate.
    x, centre : ndarray
        The point, and the parts there.
    unit : float
        The curvature over one standard error.
    """

    function: Function
    x: Array
    centre: Array
    unit: float

    @property
    def noise(self) -> float:
        """The function's error, relative to the curvature over one standard error."""
        return self.function.error(self.centre) / self.unit

    @property
    def noisy(self) -> bool:
        """Whether the noise is too great for extrapolation."""
        return self.noise > _QUIET

    @property
    def step(self) -> float:
        """The step for extrapolation, in whitened coordinates."""
        return sqrt(self.unit) * max(_STEP, sqrt(1.25e7 * self.noise))

    def along(self, direction: Array) -> Line | None:
        """Differentiate along a whitened direction; None if the edge leaves no room."""
        parts, error = self.function.parts, self.function.error(self.centre)
        if not self.noisy:
            return extrapolate(parts, self.x, self.centre, direction, self.step, error)
        # A large sample is nearly quadratic over many standard errors, so a long step may do.
        if self.noise < 1e-6:
            found = extrapolate(parts, self.x, self.centre, direction, self.step, error, most=1)
            if found is not None and found.error < 3e-6:
                return found
        return self._smoothed(direction)

    def _smoothed(self, direction: Array) -> Line | None:
        """Fit a polynomial through many points over a wide span, to average the noise away."""
        noise = self.function.error(self.centre)
        span = sqrt(self.unit) * min(2.0, 1.5 * (self.noise / 1e-8) ** 0.2)
        # More points for more noise, within a budget of calls and of memory.
        pairs = min(self.noise / 1e-9, 8000 / len(self.x) ** 2, 1e7 / len(self.centre), 128)
        nodes = _dense(16 * max(1, int(pairs / 16)))
        best = None
        for _ in range(12):
            changes = _changes(self.function.parts, self.x, self.centre, direction, span * nodes)
            if changes is not None:
                totals = np.array([change.sum() for change in changes])
                # The fit of highest degree shows the noise; take the lowest that does as well.
                misfits = [norm(_least_squares(len(nodes), d)[1] @ totals) for d in _DEGREES]
                scatter = misfits[-1] / sqrt(len(nodes) - _DEGREES[-1] - 1)
                enough = misfits[-1] ** 2 + (4 * scatter) ** 2
                degree = next(d for d, m in zip(_DEGREES, misfits, strict=True) if m**2 <= enough)
                # Two degrees more, since the fit's bias shows in derivatives before residuals.
                weights = _least_squares(len(nodes), degree + 2)[0]
                error = max(scatter, noise) * norm(weights[2]) / span**2
                if best is None or error < best.error:
                    first, second = (_combine(weights[k] / span**k, changes) for k in (1, 2))
                    best = Line(first, second, error)
                if scatter <= 2 * noise or error > best.error:
                    break
            span /= 2
        return best


def extrapolate(
    parts: Parts,
    x: Array,
    centre: Array,
    direction: Array,
    step: float,
    noise: float,
    most: int = 8,
) -> Line | None:
    """Richardson's extrapolation of central differences, halving the step until they agree."""
    changes: list[Array] = []
    best = previous = None
    levels = 0
    for _ in range(40):
        pair = _changes(parts, x, centre, direction, (step, -step))
        if pair is None:
            changes, previous, step = [], None, step / 4
            continue
        changes = [*pair, *changes[:4]]
        weights = _halving(len(changes) // 2)
        second = _combine(weights[2] / step**2, changes)
        if previous is not None:
            levels += 1
            shift = second - previous
            gap = max(abs(shift.sum()), norm(shift))
            # The gap is the error of the lower order. At the first extrapolation, a small one
            # shows a smooth function, whose remaining error is near its square.
            rounding = 3 * noise / step**2
            error = rounding + (10 * gap**2 if len(changes) == 4 and gap < 3e-4 else gap)
            if best is None or error < best.error:
                best = Line(_combine(weights[1] / step, changes), second, error)
            if best.error < max(2e-6, 4 * rounding) or levels >= most:
                break
        previous, step = second, step / 2
    return best


def central_slope(
    parts: Parts, x: Array, direction: Array, step: float, order: int = 4
) -> Array | None:
    """The derivative of an array-valued function, to second or fourth order in a small step."""
    nodes = np.array([1.0, -1.0, 2.0, -2.0][:order])
    for _ in range(12):
        values = _changes(parts, x, 0.0, direction, step * nodes)
        if values is not None:
            spans = [up - down for up, down in zip(values[::2], values[1::2], strict=True)]
            return _combine(_halving(order // 2)[1, ::2] / step, spans)
        step /= 8
    return None


def jacobian(
    function: Callable[[Array], Any], x: Array, root: Array, step: float = 1e-3
) -> Array | None:
    """A function's derivatives along the columns of `root`, each one standard error long."""

    def finite(point: Array) -> Array | None:
        values = np.array(function(point), dtype=float, ndmin=1)
        return values if np.isfinite(values).all() else None

    columns = []
    for direction in root.T:
        if (slope := central_slope(finite, x, direction, step)) is None:
            return None
        columns.append(slope)
    return np.column_stack(columns)


def checked_jacobian(
    function: Callable[[Array], Any], x: Array, root: Array
) -> tuple[Array, Array] | None:
    """`jacobian`, with each row's relative error. A noisy row is taken over a longer step."""

    def gaps(first: Array, second: Array) -> Array:
        sizes = np.maximum(*np.linalg.norm([first, second], axis=2))
        return np.linalg.norm(first - second, axis=1) / np.where(sizes > 0, sizes, 1.0)

    fine, middle = jacobian(function, x, root), jacobian(function, x, root, 0.023)
    if fine is None or middle is None:
        return None
    errors = gaps(fine, middle)
    if errors.max() > 1e-5 and (wide := jacobian(function, x, root, 0.1)) is not None:
        wider = gaps(middle, wide)
        return np.where((wider < errors)[:, None], middle, fine), np.minimum(errors, wider)
    return fine, errors


def _changes(
    parts: Parts, x: Array, centre: Array | float, direction: Array, nodes: Array | tuple
) -> list[Array] | None:
    changes = []
    for node in nodes:
        found = parts(x + node * direction) if node else centre
        if found is None:
            return None
        changes.append(np.subtract(found, centre))
    return changes


def _combine(weights: Array, values: list[Array]) -> Array:
    total = weights[0] * values[0]
    for weight, value in zip(weights[1:], values[1:], strict=True):
        total += weight * value
    return total


@cache
def _halving(levels: int) -> Array:
    """Weights, by order of derivative, for changes at 1, -1, 2, -2, 4, -4."""
    nodes = [0.0, *(sign * 2.0**k for k in range(levels) for sign in (1, -1))]
    return fd_weights_all(np.array(nodes), 0.0, 2)[:, 1:]


def _dense(pairs: int) -> Array:
    """Evenly spaced points on [-1, 1], the outermost first since they may be outside the domain."""
    return np.append(np.outer(np.arange(pairs, 0, -1) / pairs, [1, -1]), 0.0)


@cache
def _least_squares(count: int, degree: int) -> tuple[Array, Array]:
    """Weights, by order of derivative, of a polynomial fit; and the map to its residuals."""
    design = polynomial.polyvander(_dense(count // 2), degree)
    solve = np.linalg.pinv(design)
    complement = np.linalg.qr(design, mode="complete")[0][:, degree + 1 :]
    return solve[:3] * np.array([[1.0], [1.0], [2.0]]), complement.T
