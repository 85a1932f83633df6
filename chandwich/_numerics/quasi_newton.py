"""BFGS for a function whose curvature is nearly known already."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isfinite, sqrt

import numpy as np

from chandwich._types import Array

Scalar = Callable[[Array], float]
Gradient = Callable[[Array, float], Array | None]


@dataclass(frozen=True)
class Peak:
    """The end of a climb, and the whitening basis to carry on to the next."""

    x: Array
    value: float
    basis: Array
    converged: bool


def climb(
    function: Scalar,
    x: Array,
    value: float,
    basis: Array,
    tol: float,
    noise: float,
    gradient: Gradient | None = None,
) -> Peak:
    """Maximise over the span of `basis`, whose columns should each have curvature near -1.

    The updates go into the basis itself, so the inverse Hessian stays the identity and every
    difference is taken on the right scale. The last step is predicted, not evaluated.

    Parameters
    ----------
    function : callable
        Returns -inf outside its domain.
    x, value
        The start, and the function there.
    basis : ndarray
        The directions in which to move, as columns.
    tol : float
        Stop when the predicted gain is below this.
    noise : float
        The error in the function.
    gradient : callable, optional
        The exact gradient, given a point and the value there.
    """
    size = basis.shape[1]
    h = max(1e-6, 2 * sqrt(noise))
    tol = max(tol, 2 * size * noise)

    def slopes() -> Array:
        exact = None if gradient is None else gradient(x, value)
        if exact is not None:
            return exact @ basis
        values = np.array([function(point) for point in x + h * basis.T])
        return (values - value) / h + h / 2  # less the bias that a curvature of -1 gives

    slope = slopes()
    for _ in range(12 + 2 * size):
        rise = float(slope @ slope)
        if not isfinite(rise):
            break
        direction = basis @ slope
        if rise <= 2 * tol:
            return Peak(x + direction, value + rise / 2, basis, True)
        fraction = min(1.0, 3 * max(1.0, sqrt(abs(value))) / sqrt(rise))
        for _ in range(8):
            moved = function(x + fraction * direction)
            if moved >= value + 1e-3 * fraction * rise - 2 * noise:
                break
            shortfall = fraction * rise - (moved - value)
            fraction *= 0.3 if moved == -inf else max(0.1, 0.5 * fraction * rise / shortfall)
        else:
            break
        x, value, step, before = x + fraction * direction, moved, fraction * slope, slope
        slope = slopes()
        change = before - slope
        curvature, length = float(step @ change), float(step @ step)
        if not curvature > 1e-4 * length:
            break
        if length > 100 * h * h:  # a shorter step says more of rounding than of curvature
            update = step / sqrt(curvature * length) - change / curvature
            basis = basis + (basis @ step)[:, None] * update
            slope = slope + float(step @ slope) * update
    return Peak(x, value, basis, False)
