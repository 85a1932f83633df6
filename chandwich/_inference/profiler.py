"""The profiler: the greatest adjusted loglikelihood at given values of a target."""

from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from chandwich._fit.surface import Surface
from chandwich._inference.targets import Target
from chandwich._numerics.edges import maximise
from chandwich._numerics.fallback import scipy_ascent
from chandwich._numerics.newton import Stop
from chandwich._numerics.probe import EPS, STEP, Function
from chandwich._numerics.quasi_newton import climb
from chandwich._types import Array

EXACT = 5e-9  # the gain, relative to the drop, that may be left unclaimed
ROUGH = 1e-3  # the same, on the way to somewhere else


@dataclass(frozen=True, eq=False)
class Summit:
    """One point of a profile.

    Attributes
    ----------
    x, values : ndarray
        The maximising parameters, and the target there.
    drop : float
        How far the surface is below its maximum.
    nuisance : ndarray
        Whitened nuisance directions, for the next point to start from.
    converged : bool
        If not, `drop` is only an upper bound.
    on_edge : bool
        A nuisance parameter is on the edge of the parameter space.
    """

    x: Array
    values: Array
    drop: float
    nuisance: Array
    converged: bool = True
    on_edge: bool = False

    @property
    def depth(self) -> float:
        """The root of twice the drop: the distance in standard errors, were it quadratic."""
        return sqrt(2 * max(self.drop, 0.0))


class Profiler:
    """Maximises one surface with one target held constant.

    Attributes
    ----------
    top : Summit
        The profile at the MLE.
    noise : float
        The error in a drop.
    """

    def __init__(self, surface: Surface, target: Target) -> None:
        self.surface, self.target = surface, target
        self.top = Summit(surface.mle, target.values(surface.mle), 0.0, target.nuisance)
        self.noise = surface.noise + target.noise
        exact = surface.has_gradient and target.linear and target.nuisance.shape[1] > 1
        self._gradient = surface.gradient if exact else None

    def reach(
        self, values: Array, origin: Summit | None = None, tol: float = EXACT
    ) -> Summit | None:
        """Follow the profile from `origin` to `values`; None if they are outside the space.

        A start outside the support does not show that the values are, so the way is halved
        until it can be followed.
        """
        here = origin or self.top
        heading = self.target.regression @ (values - here.values)  # for all that remains
        stride, misses, shrinks = inf, 0, 0
        for _ in range(1000):
            remaining = self.surface.length(heading)
            stride = min(stride, max(3.0, self.surface.distance(here.x)))
            if last := stride >= remaining:
                share, goal = 1.0, values
            else:
                share = stride / remaining
                goal = here.values + share * (values - here.values)
            start, wary = here.x + share * heading, shrinks < 3
            found = self.solve(start, goal, here, tol if last else ROUGH, wary=wary)
            if found is None:
                stride, misses, shrinks = share * remaining / 2, misses + (not wary), shrinks + 1
                if misses > 8 or stride < 1e-7:
                    break
            elif last:
                return found
            else:
                heading = (found.x - here.x) * ((1 - share) / share)
                here, stride, shrinks = found, stride * (1.0 if shrinks else 2.0), 0
                if here.drop > 1e3 and stride < 1e-3 * remaining:  # pressed against a barrier
                    break
        return self.solve(here.x, values, here, tol, thorough=True)

    def solve(
        self,
        start: Array,
        values: Array,
        near: Summit,
        tol: float = EXACT,
        thorough: bool = False,
        wary: bool = False,
    ) -> Summit | None:
        """Maximise at `values` from a `start` predicted from `near`; None if it cannot begin.

        If the start is outside the space, others are tried, and more of them if `thorough`. If
        `wary`, none is, and a start far below the profile is refused too.
        """
        entry = self._enter(start, values, near, thorough, wary)
        if entry is None:
            return None
        x, value = entry
        if not near.nuisance.size:
            return Summit(x, values, -value, near.nuisance)
        surface, target = self.surface, self.target

        def height(point: Array) -> float:
            placed = target.place(point, values)
            return -inf if placed is None else surface(placed)

        function = surface if target.linear else height
        size = max(1.0, -value)
        noise = self.noise + 30 * EPS * size
        peak = climb(function, x, value, near.nuisance, tol * min(size, 50), noise, self._gradient)
        # Far from quadratic, the curvature carried from the last point cannot judge convergence.
        ratio = sqrt(2 * max(-peak.value, 0.0)) / max(surface.distance(peak.x), 1e-3)
        familiar = 0.5 < ratio < 2 or abs(peak.value) < 1e-3 or tol >= ROUGH
        if peak.converged and familiar:
            return Summit(self._settle(peak.x, values), values, -peak.value, peak.basis)
        if (reached := function(peak.x)) > value:
            x, value = peak.x, reached
        basis = peak.basis

        def parts(v: Array) -> Array | None:
            found = function(x + basis @ v)
            return np.array([found]) if found > -inf else None

        careful = Function(parts, self.noise, 30 * EPS, unit=1.0)
        origin, steps = np.zeros(basis.shape[1]), STEP * np.eye(basis.shape[1])
        top = maximise(careful, origin, np.array([value]), steps, maxiter=40)
        if top.stop not in (Stop.CONVERGED, Stop.ON_EDGE) and tol < ROUGH:
            top = maximise(careful, *scipy_ascent(careful, top.x, top.parts, steps), steps, 20)
        regular = top.stop is Stop.CONVERGED and top.model is not None
        return Summit(
            self._settle(x + basis @ top.x, values),
            values,
            -float(top.parts[0]),
            basis @ top.model.basis if regular and top.model else near.nuisance,
            converged=top.stop in (Stop.CONVERGED, Stop.ON_EDGE),
            on_edge=top.stop in (Stop.ON_EDGE, Stop.BLOCKED),
        )

    def _settle(self, x: Array, values: Array) -> Array:
        placed = self.target.place(x, values)
        return x if placed is None else placed

    def _enter(
        self, start: Array, values: Array, near: Summit, thorough: bool, wary: bool
    ) -> tuple[Array, float] | None:
        """The predicted start if it is in the parameter space, else a point near it that is."""

        def best(points: list[Array]) -> tuple[Array, float] | None:
            placed = [x for p in points if (x := self.target.place(p, values)) is not None]
            scored = [(x, value) for x in placed if (value := self.surface(x)) > -inf]
            return max(scored, key=lambda pair: pair[1], default=None)

        found = best([start])
        directions = self.target.nuisance.T
        if not len(directions) or (found and -found[1] < 12 + 4 * near.drop):
            return found
        if wary:
            return None
        # A start that is merely in the space, deep under a support's edge, is little better.
        other = best([near.x, self.surface.mle])
        if found or other:
            return max(filter(None, [found, other]), key=lambda pair: pair[1])
        gap = self.surface.length(self.target.regression @ (values - near.values))
        for length in (0.25, 1, 4, 16, 64, 256) if thorough else (1, 8):
            moves = length * gap * directions
            if found := best([*(start + moves), *(start - moves)]):
                return found
        return None
