"""What a profile holds constant: some parameters, or a function of them."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from chandwich._fit.surface import Surface
from chandwich._numerics.probe import EPS
from chandwich._numerics.roots import secant_root
from chandwich._types import Array


class Target(Protocol):
    """A quantity to profile.

    Attributes
    ----------
    regression : ndarray
        The change in the parameters for a unit change in each value, were the surface quadratic.
    nuisance : ndarray
        Whitened directions in which the values do not change, to first order.
    se : ndarray
        The values' standard errors.
    linear : bool
        Whether moves along `nuisance` keep the values exactly.
    noise : float
        The error that `place` adds to the surface.
    """

    regression: Array
    nuisance: Array
    se: Array
    linear: bool
    noise: float

    def values(self, x: Array) -> Array:
        """The quantity at `x`."""

    def place(self, x: Array, values: Array) -> Array | None:
        """A point near `x` at which the quantity has `values`, if there is one."""


def _split(surface: Surface, rows: Array) -> tuple[Array, Array, Array]:
    """The regression, nuisance directions and errors of values with whitened gradients `rows`."""
    q, se = len(rows), np.linalg.norm(rows, axis=1)
    rotation, triangle = np.linalg.qr((rows / se[:, None]).T, mode="complete")
    regression = surface.root @ rotation[:, :q] @ np.linalg.inv(triangle[:q].T) / se
    return regression, surface.root @ rotation[:, q:], se


class Held:
    """Some of the free parameters, by position."""

    linear, noise = True, 0.0

    def __init__(self, surface: Surface, indices: list[int]) -> None:
        self.indices = np.array(indices)
        self.regression, self.nuisance, self.se = _split(surface, surface.root[indices])
        # Exactly, so that a value on the edge of the space is not rounded past it.
        self.regression[indices] = np.eye(len(indices))
        self.nuisance[indices] = 0.0

    def values(self, x: Array) -> Array:
        """The held parameters."""
        return x[self.indices]

    def place(self, x: Array, values: Array) -> Array:
        """`x`, with the held parameters set."""
        x = x.copy()
        x[self.indices] = values
        return x


class Derived:
    """A smooth function of the free parameters, with its whitened gradient at the MLE."""

    linear = False

    def __init__(self, surface: Surface, func: Callable[[Array], float], gradient: Array) -> None:
        self.func = func
        self.regression, self.nuisance, self.se = _split(surface, gradient[None])
        self.noise = 10 * EPS * abs(func(surface.mle)) / self.se[0] + 1e-13
        self._across = self.regression[:, 0] * self.se[0]
        self._slope = float(self.se[0])

    def values(self, x: Array) -> Array:
        """The function's value."""
        return np.array([self.func(x)])

    def place(self, x: Array, values: Array) -> Array | None:
        """Move `x` along the function's steepest direction at the MLE until it has the value."""
        level = float(values[0])
        found = secant_root(lambda s: self.func(x + s * self._across) - level, self._slope)
        if found is None:
            return None
        shift, self._slope = found
        return x + shift * self._across
