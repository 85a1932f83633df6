"""Solve estimating equations, free of the units of both the unknowns and the equations.

The function gives a row for each observation and a column for each equation, or None outside its
domain. The spread of the rows says how far the root would move under resampling, and that
standard error is the unit of every step and tolerance.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from chandwich._numerics.probe import EPS, Parts, first_steps
from chandwich._numerics.slopes import slope
from chandwich._types import Array

_STEP = 2e-3  # standard errors
_SINGULAR = 1e-13
_MAXITER = 200


@dataclass(frozen=True)
class Equations:
    """The rows, their relative precision, and the exact Jacobian of their sum if it is known."""

    rows: Parts
    eps: float = EPS
    jacobian: Parts | None = None


@dataclass(frozen=True)
class Tangent:
    """The equations near a point.

    Attributes
    ----------
    x, rows : ndarray
        The point, and the function there.
    steps, changes : ndarray
        Steps as columns, and the change in the sums over each.
    rough : ndarray of bool
        The steps along which there is no derivative.
    inverse : ndarray
        The inverse Jacobian; a pseudo-inverse if it is singular.
    null : ndarray
        Rows that are combinations of `steps` which change nothing.
    exact : bool
        Whether the Jacobian was given rather than differenced.
    """

    x: Array
    rows: Array
    steps: Array
    changes: Array
    rough: np.ndarray
    inverse: Array
    null: Array
    exact: bool

    @cached_property
    def influence(self) -> Array:
        """How far each row moves the root."""
        return (self.rows - self.rows.mean(axis=0)) @ self.inverse.T

    @cached_property
    def errors(self) -> Array:
        """The standard errors, or a small length for an unknown that has none."""
        errors = np.linalg.norm(self.influence, axis=0)
        return np.where(errors > 1e-14 * np.abs(self.x), errors, first_steps(self.x).diagonal())

    def whitening(self) -> Array:
        """Independent directions, as columns, each about one standard error long."""
        influence, errors = self.influence, self.errors
        _, sizes, axes = np.linalg.svd(np.linalg.qr(influence / errors, mode="r"))
        # An unknown that is a function of the others leaves a direction with no spread at all.
        return errors[:, None] * axes.T * np.where(sizes > 1e-7, sizes, 1.0)


def term_sizes(equations: Equations, x: Array, rows: Array, errors: Array | float = 0.0) -> Array:
    """The size of the terms that make up each equation, from how it moves with each unknown.

    The rows alone do not show it: an equation such as a - b - c has rows that are all zero.
    """
    sizes, share = np.zeros(len(x)), equations.eps**0.4
    for step in np.diag(np.maximum(1e-4 * np.abs(x), errors)):
        if step.any() and (moved := equations.rows(x + share * step)) is not None:
            sizes += np.abs(moved - rows).max(axis=0) / share
    return sizes


def tangent(
    equations: Equations, x: Array, rows: Array, guesses: Array, errors: Array | float = 0.0
) -> Tangent:
    """Differentiate the sums along the columns of `guesses`, given standard `errors` if known."""
    steps, changes, rough = guesses.copy(), np.zeros_like(guesses), np.zeros(len(x), bool)
    if equations.jacobian is not None:
        exact = equations.jacobian(x)
        rough[:], changes = exact is None, changes if exact is None else exact @ steps
    else:
        terms = term_sizes(equations, x, rows, errors)
        for j, guess in enumerate(guesses.T):
            found = slope(equations.rows, x, rows, guess, equations.eps, terms)
            rough[j] = found is None
            if found is not None:
                steps[:, j], changes[:, j] = found[0], found[1].sum(axis=0)
    across, down = np.ones(len(x)), np.ones(len(x))
    for _ in range(30):  # equilibrate
        scaled = np.abs(changes) / down[:, None] / across
        down, across = down * _root(scaled.max(axis=1)), across * _root(scaled.max(axis=0))
    left, sizes, right = np.linalg.svd(changes / down[:, None] / across)
    kept = sizes > _SINGULAR * sizes[0]
    inverse = (steps / across) @ right[kept].T @ (left.T[kept] / sizes[kept, None] / down)
    return Tangent(
        x, rows, steps, changes, rough, inverse, right[~kept], equations.jacobian is not None
    )


def _root(sizes: Array) -> Array:
    return np.sqrt(np.where(sizes > 0, sizes, 1.0))


def solve(equations: Equations, x: Array, rows: Array) -> tuple[Tangent, bool]:
    """Search from `x`, where the function has `rows`. Where it ended, and whether at a root."""
    first, solved = _newton(equations, x, rows)
    for _ in range(0 if solved else 3):
        moved = _least_squares(equations, x, rows)
        if moved is None:
            break
        x, rows = moved
        found, solved = _newton(equations, x, rows)
        if solved:
            return found, True
    return first, solved


def _newton(equations: Equations, x: Array, rows: Array) -> tuple[Tangent, bool]:
    """Newton's method, damped until the next correction is shorter (Deuflhard's test)."""
    guesses, whitened, previous = first_steps(x), False, np.inf
    errors = np.zeros(len(x))
    for _ in range(_MAXITER):
        local = tangent(equations, x, rows, guesses, errors * whitened)
        if whitened and (len(local.null) or local.rough.any()):
            local, whitened = tangent(equations, x, rows, first_steps(x)), False
        if not np.isfinite(np.square(rows @ local.inverse.T).sum()):
            break
        regular = not len(local.null)
        basis = local.whitening() if regular else local.steps / _STEP
        errors = np.linalg.norm(basis, axis=1)
        correction = -np.linalg.solve(basis / errors[:, None], local.inverse / errors[:, None])
        move = correction @ rows.sum(axis=0)
        length = float(np.linalg.norm(move))
        # How far rounding, of the unknowns or of the rows, can move the root.
        blur = equations.eps * max(np.abs(x / errors).max(), np.sqrt(len(rows)))
        settled = length < 1e-9 or 0.3 * previous < length < min(max(1e-5, 30 * blur), 1e-2)
        # Steps that were sized far from here are not to be trusted for the final Jacobian.
        if settled and ((whitened and previous < 1) or not regular):
            return local, regular
        if not settled:
            moved = _damped(equations, x, basis @ move, correction, length)
            if moved is not None:
                x, rows = moved
            elif length == previous or not regular:
                break
        step = min(max(_STEP, 1e8 * blur), 0.5)
        guesses, whitened, previous = step * basis if regular else local.steps, regular, length
    return local, False


def _damped(
    equations: Equations, x: Array, move: Array, correction: Array, length: float
) -> tuple[Array, Array] | None:
    for halvings in range(40):
        share = 0.5**halvings
        rows = equations.rows(x + share * move)
        if rows is None:
            continue
        if np.linalg.norm(correction @ rows.sum(axis=0)) < (1 - share / 4) * length:
            return x + share * move, rows
    return None


def _least_squares(equations: Equations, x: Array, rows: Array) -> tuple[Array, Array] | None:
    """SciPy's trust region on the scaled sums, which copes with a singular Jacobian on the way."""
    from scipy.optimize import least_squares

    steps = tangent(Equations(equations.rows, equations.eps), x, rows, first_steps(x)).steps / _STEP
    sizes = np.abs(rows).sum(axis=0)
    sizes[sizes == 0] = 1.0

    def sums(u: Array) -> Array:
        found = equations.rows(x + steps @ u)
        return np.full(len(x), np.inf) if found is None else found.sum(axis=0) / sizes

    with suppress(ValueError, np.linalg.LinAlgError):
        point = x + steps @ least_squares(sums, np.zeros(len(x)), max_nfev=100).x
        if (point != x).any() and (found := equations.rows(point)) is not None:
            return point, found
    return None
