"""The loglikelihood of each model, with its scores and Hessian, from `_density`'s terms."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from chandwich._types import Array, IntArray
from chandwich.extremes._density import LEAST_SHAPE, PAIRS, derivatives, terms

Matrices = tuple[Array, ...]


@dataclass(frozen=True, eq=False)
class Likelihood:
    """A sum of terms whose loc, scale and shape are linear in the parameters.

    Attributes
    ----------
    x : ndarray
        Where each term is evaluated. The block maxima or the exceedances come first.
    matrices : tuple of ndarray
        The model matrices of loc, scale and shape, with a row for each term.
    log_scale : bool
        Whether the second is for the logarithm of the scale.
    point, tail : float or ndarray
        The weights of each term's two parts.
    gather : sparse array or None
        Adds the terms up into contributions; None if they are the contributions.
    """

    x: Array
    matrices: Matrices
    log_scale: bool
    point: Any = 1.0
    tail: Any = 1.0
    gather: Any = None

    @cached_property
    def slices(self) -> list[slice]:
        """Where the coefficients of loc, scale and shape are in the parameter vector."""
        ends = accumulate((matrix.shape[1] for matrix in self.matrices), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @cached_property
    def constant(self) -> list[bool]:
        """Whether each of the three is an intercept at most."""
        return [m.shape[1] <= 1 and bool((m == 1).all()) for m in self.matrices]

    @cached_property
    def _owners(self) -> IntArray:
        return np.repeat(np.arange(3), [matrix.shape[1] for matrix in self.matrices])

    @cached_property
    def _columns(self) -> Array:
        return np.vstack([matrix.T for matrix in self.matrices])

    @cached_property
    def _uses(self) -> Array:
        """How many contributions each term enters."""
        return np.ones(len(self.x)) if self.gather is None else self.gather.sum(axis=0)

    def linear(self, k: int, coefficients: Array) -> Any:
        """The linear predictor of loc, scale or shape: a number, if it is constant."""
        if self.constant[k]:
            return coefficients[0] if len(coefficients) else 0.0
        return self.matrices[k] @ coefficients

    def predict(self, theta: Array) -> tuple[Any, Any, Any]:
        """The loc, scale and shape of each term."""
        a, b, c = self.slices
        scale = self.linear(1, theta[b])
        scale = np.exp(scale) if self.log_scale else scale
        return self.linear(0, theta[a]), scale, self.linear(2, theta[c])

    def loglik(self, theta: Array) -> Array:
        """The contributions, which are not all finite outside the parameter space."""
        arguments = self._arguments(theta)
        shape = arguments[3]
        if (shape if self.constant[2] else shape.min()) <= LEAST_SHAPE:
            return np.array([-np.inf])
        values = terms(*arguments)
        return values if self.gather is None else self.gather @ values

    def scores(self, theta: Array) -> Array:
        """The contributions' derivatives."""
        first = derivatives(*self._arguments(theta), log_scale=self.log_scale, second=False)[0]
        scores = (np.array(first)[self._owners] * self._columns).T
        return scores if self.gather is None else self.gather @ scores

    def hessian(self, theta: Array) -> Array:
        """The Hessian of their sum."""
        second = np.array(derivatives(*self._arguments(theta), log_scale=self.log_scale)[1])
        owners, columns = self._owners, self._columns
        if all(self.constant):
            return (second @ self._uses)[PAIRS[owners[:, None], owners]]
        second *= self._uses
        rows = [
            columns[at] @ (second[PAIRS[k, owners]] * columns).T for k, at in enumerate(self.slices)
        ]
        return np.vstack(rows)

    def _arguments(self, theta: Array) -> tuple[Any, ...]:
        loc, scale, shape = self.predict(theta)
        x, tail = self.x, self.tail
        if not isinstance(self.point, float):
            # A threshold above the upper end point is possible: nothing exceeds it.
            void = (self.point == 0) & (shape < 0) & (shape * (x - loc) <= -scale)
            if void.any():
                x, tail = np.where(void, loc, x), np.where(void, 0.0, tail)
        return x, loc, scale, shape, self.point, tail


def largest_values(values: Array, matrices: Matrices, log_scale: bool) -> Likelihood:
    """The r-largest model, for rows in descending order with NaN last; the GEV if r is 1."""
    if values.shape[1] == 1:
        return Likelihood(values[:, 0], matrices, log_scale)
    present = ~np.isnan(values)
    ranks, rows = np.nonzero(present.T)
    last = (ranks == present.sum(axis=1)[rows] - 1).astype(float)
    gather = _adder(rows, np.arange(len(rows)))
    return Likelihood(values[rows, ranks], _rows(matrices, rows), log_scale, 1.0, last, gather)


def excesses(excess: Array, matrices: Matrices, log_scale: bool) -> Likelihood:
    """The GPD, with a contribution for each positive `excess`."""
    rows = np.flatnonzero(excess > 0)
    return Likelihood(excess[rows], _rows(matrices, rows), log_scale, 1.0, 0.0)


def point_process(
    values: Array, threshold: Array, npy: float, matrices: Matrices, log_scale: bool
) -> Likelihood:
    """The point process, with a contribution for every observation."""
    over = np.flatnonzero(values > threshold)
    # Rows with the same threshold and covariates share one term, so a long series costs little.
    kinds = np.zeros(len(values), dtype=np.int64)
    for column in (threshold, *(column for matrix in matrices for column in matrix.T)):
        codes, distinct = pd.factorize(column)
        kinds = pd.factorize(kinds * len(distinct) + codes)[0]
    examples = np.unique(kinds, return_index=True)[1]
    point = np.repeat([1.0, 0.0], [len(over), len(examples)])
    gather = _adder(
        np.append(over, np.arange(len(values))), np.append(np.arange(len(over)), len(over) + kinds)
    )
    x, rows = np.append(values[over], threshold[examples]), np.append(over, examples)
    return Likelihood(x, _rows(matrices, rows), log_scale, point, (1 - point) / npy, gather)


def _rows(matrices: Matrices, rows: IntArray) -> Matrices:
    return tuple(matrix[rows] for matrix in matrices)


def _adder(contributions: IntArray, positions: IntArray) -> Any:
    return sparse.csr_array((np.ones(len(positions)), (contributions, positions)))
