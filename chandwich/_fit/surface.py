"""The adjusted loglikelihoods of Chandler and Bate (2007)."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from math import inf

import numpy as np

from chandwich._errors import FitError
from chandwich._fit.state import Fitted, read_type
from chandwich._numerics.linalg import inverse
from chandwich._numerics.noise import oblique
from chandwich._quiet import quietly
from chandwich._types import Array


class Surface:
    """One adjustment of a fit's loglikelihood, less its maximum.

    Attributes
    ----------
    mle : ndarray
        The free parameters at the maximum.
    root, whiten : ndarray
        L and its inverse: at mle + L u the surface is about -u'u / 2.
    noise : float
        The error in a value near the maximum.
    has_gradient : bool
        Whether `gradient` can be used.
    """

    def __init__(self, state: Fitted, type: str, guarded: bool = True) -> None:
        self.state, self.type = state, read_type(type)
        self.mle = state.mle
        self.root = state.root(type != "none")
        self.whiten = inverse(self.root)
        self.has_gradient = state.model.gate.alg_deriv is not None
        self._gate, self._full = state.model.gate, state.parameters.full
        self._baseline = state.contributions
        self._ratios = state.principal[0]
        self._shear = state.horizontal(type) if type in ("cholesky", "spectral") else None
        self.noise = state.noise / (self._ratios.min() if type == "vertical" else 1.0)
        slack = 2 * state.maximum.slack + 100 * state.noise + 1e-6 * state.maximum.stencil.unit
        self._ceiling = slack if guarded else inf

    def __call__(self, x: Array) -> float:
        """The value at free parameters `x`; -inf outside the parameter space."""
        if self._shear is not None:
            if self._gate.bounds is not None and not self._gate.within_bounds(self._full(x)):
                return -inf
            return self._change(self._sheared(x))
        change = self._change(x)
        if self.type == "none" or change == -inf:
            return change
        u = self.whiten @ (x - self.mle)
        # d'H_A d / d'H_I d, in coordinates where both matrices are diagonal
        naive = (u * self._ratios) @ u
        return float(change * (u @ u) / naive) if naive else 0.0

    def gradient(self, x: Array, value: float) -> Array | None:
        """The gradient at `x`, where the surface has `value`, from the user's scores."""
        scores = self.state.model.scores(x if self._shear is None else self._sheared(x))
        if scores is None:
            return None
        slope = scores.sum(axis=0)
        if self._shear is not None:
            return slope @ self._shear @ self.whiten
        if self.type == "none":
            return slope
        u = self.whiten @ (x - self.mle)
        adjusted, naive = u @ u, (u * self._ratios) @ u
        if not naive:
            return np.zeros(len(x))
        return slope * (adjusted / naive) + value * self.log_ratio_slope(x)

    def log_ratio_slope(self, x: Array) -> Array:
        """The gradient of the log of the vertical adjustment's ratio, away from the MLE."""
        u = self.whiten @ (x - self.mle)
        return 2 * (u / (u @ u) - self._ratios * u / ((u * self._ratios) @ u)) @ self.whiten

    def unadjusted_information(self, directions: Array) -> Array:
        """Minus H_I, in the coordinates of the columns of `directions`."""
        u = self.whiten @ directions
        return (u.T * self._ratios) @ u

    def distance(self, x: Array) -> float:
        """How many standard errors `x` is from the MLE."""
        return self.length(x - self.mle)

    def length(self, step: Array) -> float:
        """The length of `step`, in standard errors."""
        u = self.whiten @ step
        return float(u @ u) ** 0.5

    def bounds(self, index: int) -> tuple[float, float]:
        """The user's bounds on a free parameter."""
        if self._gate.bounds is None:
            return -inf, inf
        position = self.state.parameters.free[index]
        return float(self._gate.bounds[0][position]), float(self._gate.bounds[1][position])

    @cached_property
    def axis_steps(self) -> Array:
        """A step up and down each parameter, as rows, that lowers the surface by about 1/2."""
        steps = np.diag(1 / np.linalg.norm(self.whiten, axis=0))
        return np.vstack([steps, -steps])

    @cached_property
    def has_plateau(self) -> bool:
        """Whether the surface falls far more slowly than a quadratic along some parameter."""
        return any(self(self.mle + 4 * step) > -0.25 * 8 for step in self.axis_steps)

    def has_lost_precision(self, x: Array) -> bool:
        """Whether the user's function is far noisier at `x` than at the MLE, as gammaln can be."""
        return self._is_garbled(x if self._shear is None else self._sheared(x), 1e-3)

    def _is_garbled(self, x: Array, tolerance: float) -> bool:
        step = 1e-7 * self.root @ oblique(len(x)) + 1e-13 * x
        values = [self._gate.change(self._full(x + k * step), self._baseline) for k in range(6)]
        scatter = np.abs(np.diff(values, 3)).max()
        return bool(max(tolerance, 1e3 * self.state.noise) < scatter < inf)

    def _sheared(self, x: Array) -> Array:
        assert self._shear is not None
        return self.mle + self._shear @ (self.whiten @ (x - self.mle))

    def _change(self, x: Array) -> float:
        change = self._gate.change(self._full(x), self._baseline)
        if change > self._ceiling:
            if self._is_garbled(x, 1e-4 * min(change, 1.0)):
                return -inf
            raise FitError(
                f"Profiling found a higher point than the MLE: the loglikelihood is {change:.4g} "
                f"greater at {self.state.parameters.describe(x)}. The fit is a local maximum "
                "only. Fit again with that point as init, or rule it out with bounds."
            )
        return change


@contextmanager
def surface_of(state: Fitted, type: str, guarded: bool = True) -> Iterator[Surface]:
    """A surface to probe quietly, once the data are known to be those that were fitted.

    If `guarded`, a point higher than the MLE is an error.
    """
    surface = Surface(state, type, guarded)
    if guarded and surface.noise > 0.01:
        raise FitError(
            f"The {type} loglikelihood is too noisy to profile: its rounding error is about "
            f"{surface.noise:.1g}. Rescale the loglikelihood or compute it in float64, or use "
            "the symmetric limits (profile=False)."
        )
    with quietly():
        state.check_data()
        yield surface
