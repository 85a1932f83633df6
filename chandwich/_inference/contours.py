"""Points solved onto a contour of a two-parameter profile."""

from functools import partial
from itertools import count
from math import inf, sqrt

import numpy as np

from chandwich._display.progress import tracked
from chandwich._errors import warn
from chandwich._fit.surface import Surface
from chandwich._inference.branches import Effort
from chandwich._inference.limits import caveat
from chandwich._inference.profiler import Profiler
from chandwich._inference.targets import Held
from chandwich._inference.walk import Crossing, Ending, cross
from chandwich._types import Array

_RAYS = 16
_MOST_SPLITS = 1500
_ACCURACY = 1e-5  # finer than a limit's: at a sharp tip, a walk only grazes the contour


def region_side(surface: Surface, index: int, sign: int, drop: float) -> Crossing:
    """How far a region goes in one parameter: to where its own profile has fallen by `drop`."""
    profiler = Profiler(surface, Held(surface, [index]))
    return cross(profiler, profiler.top, np.array([float(sign)]), drop, None, 0.03, Effort.GLANCE)


def trace_contour(profiler: Profiler, which: tuple[int, ...], drop: float, progress: bool) -> Array:
    """A closed polygon on the contour: rays from the MLE, then each chord split until flat."""
    surface, top = profiler.surface, profiler.top
    sides = np.array([[region_side(surface, k, s, drop).values[0] for k in which] for s in (-1, 1)])
    unbounded = np.isinf(sides).any()
    horizon = 4 * sqrt(2 * drop) if unbounded else inf
    walk = partial(cross, profiler, drop=drop, accuracy=_ACCURACY, horizon=horizon)
    # In these coordinates the quadratic approximation's contours are circles.
    rounding = np.linalg.qr(surface.whiten @ profiler.target.regression, mode="r")
    unrounding = np.linalg.inv(rounding)
    flat_enough, splits = 6e-3 * sqrt(2 * drop), count()

    def between(a: Crossing, b: Crossing, depth: int) -> list[Crossing]:
        if Ending.NEVER in (a.ending, b.ending):
            return []
        middle = (a.values + b.values) / 2
        chord = rounding @ (b.values - a.values)
        outward = unrounding @ np.array([chord[1], -chord[0]])
        centre = profiler.solve((a.summit.x + b.summit.x) / 2, middle, a.summit)
        found = None
        if centre is not None and centre.drop <= drop:
            found = walk(centre, outward, effort=Effort.GLANCE)
        else:
            for share in 0.01 * 1.5 ** np.arange(11):
                inner = profiler.reach(middle - share * outward, centre or a.summit)
                if inner is not None and inner.drop < drop:
                    found = walk(inner, outward, outside=centre, effort=Effort.GLANCE)
                    break
        if found is None:
            return []
        bulge = np.linalg.norm(rounding @ (found.values - middle))
        flat = bulge < min(flat_enough, 0.15 * np.linalg.norm(chord)) or bulge < flat_enough / 20
        if flat or np.isinf(bulge) or depth == 150 or next(splits) > _MOST_SPLITS:
            return [found]
        return [*between(a, found, depth + 1), found, *between(found, b, depth + 1)]

    angles = 2 * np.pi * np.arange(_RAYS) / _RAYS + 0.01
    rays = [walk(top, unrounding @ [np.cos(a), np.sin(a)]) for a in angles]
    points = []
    for a, b in tracked(zip(rays, rays[1:] + rays[:1], strict=True), "boundary", progress):
        points += [a, *between(a, b, 0)]
    endings = {point.ending for point in points}
    if unbounded or Ending.NEVER in endings:
        warn(
            "The confidence region is unbounded: in some directions the profile never reaches "
            "the cutoff. Its boundary is open there."
        )
    elif endings != {Ending.CUTOFF}:
        warn(
            "The confidence region is cut off by the edge of the parameter space or by a jump in "
            "the loglikelihood. There its boundary follows that edge, not the contour."
        )
    caveat(min((point.summit for point in points), key=lambda s: s.converged), "the boundary")
    gaps = [k for k, point in enumerate(points) if point.ending is Ending.NEVER]
    ordered = points[gaps[0] :] + points[: gaps[0]] if gaps else points + points[:1]
    traced = np.array([p.values for p in ordered if p.ending is not Ending.NEVER]).reshape(-1, 2)
    if not (unbounded or gaps):
        missed = np.maximum(traced.min(axis=0) - sides[0], sides[1] - traced.max(axis=0))
        if (missed > 0.02 * (sides[1] - sides[0])).any():
            warn(
                "The region has a thin arm or a separate piece that its boundary misses. Use "
                "contains(), or a parameterisation in which the region is rounder."
            )
    return traced
