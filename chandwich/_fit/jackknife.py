"""The one-step cluster jackknife, accumulated one entry of the clusters' Hessians at a time."""

import numpy as np

from chandwich._errors import FitError, listing
from chandwich._fit.diagnose import involved
from chandwich._fit.model import Model
from chandwich._types import Array
from chandwich.sandwich._clusters import cross_product

_MOST_NUMBERS = 4_000_000


def whole_hessians(p: int) -> int:
    """How many clusters' Hessians may be held at once."""
    return max(_MOST_NUMBERS // p**2, min(100 * p, 10 * _MOST_NUMBERS // p**2))


class Jackknife:
    """Builds the sum of d_j d_j', where d_j = (-H + H_j)^-1 U_j, in whitened coordinates.

    Past `whole_hessians` clusters, only those of greatest leverage keep their Hessians. The rest
    take d_j = U_j - H_j U_j, whose relative error is the square of a leverage that is then tiny.

    Parameters
    ----------
    cluster_scores : ndarray
        The U_j, as rows.
    leverage : ndarray, optional
        The size of each H_j; needed when there are too many to hold.
    """

    def __init__(self, cluster_scores: Array, leverage: Array | None) -> None:
        count, p = cluster_scores.shape
        held = whole_hessians(p)
        self.scores = cluster_scores
        self.heavy = np.arange(count)
        self.first_order = None
        if count > held:
            assert leverage is not None
            self.heavy = np.sort(np.argpartition(leverage, -held)[-held:])
            self.first_order = np.array(cluster_scores, order="F")
        self.hessians = np.empty((len(self.heavy), p, p))

    def add(self, i: int, j: int, entries: Array) -> None:
        """Take entry (i, j) of every cluster's Hessian."""
        self.hessians[:, i, j] = entries[self.heavy]
        if self.first_order is not None:
            self.first_order[:, i] -= entries * self.scores[:, j]

    def covariance(self, model: Model, basis: Array, information: Array, error: float) -> Array:
        """The jackknife covariance, in the coordinates of `basis`."""
        rest = information + (self.hessians + self.hessians.transpose(0, 2, 1)) / 2
        least = np.linalg.eigvalsh(rest)[:, 0]
        if (broken := np.flatnonzero(least <= max(1e-6, 10 * error))).size:
            rows = self.heavy[broken]
            labels = model.ways[0].labels[rows] if model.ways else rows
            direction = np.linalg.eigh(rest[broken[0]])[1][:, 0]
            raise FitError(
                f"Without cluster {listing(labels)}, the other clusters leave "
                f"{involved(model, basis, direction)} unidentified: their loglikelihood is flat "
                "or curves upward there, so the jackknife of small_sample=True is undefined. "
                "Simplify the model, or check that cluster's data."
            )
        total = cross_product(np.linalg.solve(rest, self.scores[self.heavy, :, None])[..., 0])
        if self.first_order is not None:
            self.first_order[self.heavy] = 0
            inverse = np.linalg.inv(information)
            total += inverse @ cross_product(self.first_order) @ inverse
        return total
