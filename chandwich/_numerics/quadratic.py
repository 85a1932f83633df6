"""The local quadratic model of a function, and the coordinates that whiten it."""

from dataclasses import dataclass
from itertools import combinations
from math import inf

import numpy as np

from chandwich._numerics.probe import STEP, Function, Probe, probe
from chandwich._types import Array


@dataclass(frozen=True)
class Quadratic:
    """A concave model of a function around a point.

    Attributes
    ----------
    basis : ndarray
        Columns along which the curvature is -1, or +1 where `convex`.
    slope : ndarray
        The gradient along those columns.
    convex : ndarray of bool
        The columns along which the function itself curves upward, or not at all.
    units : ndarray
        The curvature over one standard error along each column.
    cramped : bool
        The domain's edge is within a step.
    """

    basis: Array
    slope: Array
    convex: np.ndarray
    units: Array
    cramped: bool = False

    @property
    def unit(self) -> float:
        """The typical curvature over one standard error."""
        return float(self.units.mean())

    def steps(self, floor: float) -> Array:
        """A guess at the steps that `probe` will settle on nearby."""
        return self.basis * np.sqrt(np.maximum(STEP**2 * self.units, floor))


def by_differences(
    function: Function, x: Array, centre: Array, steps: Array
) -> tuple[Quadratic | None, list[Probe]]:
    """Model the function from its values. The model is None where nothing can be measured."""
    probes = [probe(function, x, centre, step) for step in steps.T]
    used = [p for p in probes if p.measured]
    if not used or any(p.cramped and not p.measured for p in probes):
        return None, probes
    steps = np.column_stack([p.step for p in probes])
    hessian = function.hessian(x) if function.hessian else None
    if hessian is not None:
        curvature = -steps.T @ hessian @ steps
    else:
        curvature = np.diag([-(p.up + p.down) if p.measured else 0.0 for p in probes])
        for (i, a), (j, b) in combinations(enumerate(probes), 2):
            if a.measured and b.measured:
                curvature[i, j] = curvature[j, i] = -_mixed(function, x, centre, a, b)
    # Along a straight stretch, a made-up curvature leaves the length to the line search.
    floor = function.floor(centre)
    bend = np.array([p.bend if p.measured else max(floor, p.spread) for p in probes])
    straight = np.flatnonzero([not p.measured for p in probes])
    curvature[straight, straight] = -bend[straight]
    slope = np.array([0.5 * (p.up - p.down) for p in probes])
    spread = np.array([p.spread for p in probes])
    cramped = any(p.cramped for p in probes)
    return _whiten(function, steps, slope, curvature, bend, spread, cramped), probes


def by_derivatives(function: Function, x: Array, steps: Array) -> Quadratic | None:
    """Model the function from its exact slopes. `steps` matter only if there is no Hessian."""
    assert function.slopes is not None
    slopes = function.slopes(x)
    if slopes is None:
        return None
    gradient = slopes.sum(axis=0)
    if function.hessian is not None:
        hessian = function.hessian(x)
        if hessian is None:
            return None
        change = hessian @ steps
    else:
        moved = [_gradient(function, x + step) for step in steps.T]
        change = np.column_stack(moved) - gradient[:, None]
    curvature = -steps.T @ change
    slopes = slopes @ steps
    spread = np.sqrt(np.einsum("ij,ij->j", slopes, slopes))
    bend = np.abs(curvature.diagonal())
    return _whiten(function, steps, gradient @ steps, (curvature + curvature.T) / 2, bend, spread)


def _gradient(function: Function, x: Array) -> Array:
    assert function.slopes is not None
    slopes = None if function.parts(x) is None else function.slopes(x)
    return np.full(len(x), np.nan) if slopes is None else slopes.sum(axis=0)


def _mixed(function: Function, x: Array, centre: Array, a: Probe, b: Probe) -> float:
    for sign_a, sign_b in ((1, 1), (-1, -1), (1, -1)):
        corner = function.gain(x + sign_a * a.step + sign_b * b.step, centre)
        if corner > -inf:
            sides = (a.up if sign_a > 0 else a.down) + (b.up if sign_b > 0 else b.down)
            return sign_a * sign_b * (corner - sides)
    return 0.0


def _whiten(
    function: Function,
    steps: Array,
    slope: Array,
    curvature: Array,
    bend: Array,
    spread: Array,
    cramped: bool = False,
) -> Quadratic | None:
    scale = 1 / np.sqrt(bend)
    scaled = curvature * scale * scale[:, None]
    units = (spread * scale) ** 2 if function.unit is None else np.full(len(bend), function.unit)
    if not np.isfinite(scaled.sum() + units.sum()):
        return None
    values, vectors = np.linalg.eigh(scaled)
    change = scale[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-8))
    units = np.maximum(units @ vectors**2, 1e-300)
    return Quadratic(steps @ change, slope @ change, values <= 0, units, cramped)
