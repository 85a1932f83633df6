"""Maximise where the domain's edge gets in the way.

Newton's step knows nothing of an edge, so it can stall against one while gains remain along it.
The edge is then located by bisection, taken to be a plane, and the search goes on within it.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from chandwich._numerics.newton import Ascent, Stop, ascend
from chandwich._numerics.probe import Function, first_steps
from chandwich._types import Array

_MARGIN = 1e-6  # how far inside the edge to keep, in steps
_DEEPEST = 6


def maximise(
    function: Function,
    x: Array,
    parts: Array,
    steps: Array | None = None,
    maxiter: int = 200,
    depth: int = 0,
) -> Ascent:
    """Climb as `ascend` does, but slide along the domain's edge and leave it again if that pays."""
    found = ascend(function, x, parts, steps, maxiter)
    for _ in range(3):
        if found.stop is not Stop.BLOCKED or depth >= _DEEPEST:
            break
        scales = steps if steps is not None else _axis_steps(found)
        along = _slide(function, found, scales, maxiter, depth)
        if along is None:
            break
        better = _step_off(function, along, scales)
        if better is None:
            return along
        found = ascend(function, *better, scales, maxiter)
    return found


def _axis_steps(found: Ascent) -> Array:
    if found.model is None:
        return np.diag(np.maximum(np.abs(found.steps).max(axis=1), first_steps(found.x).diagonal()))
    return np.diag(np.linalg.norm(found.model.steps(0.0), axis=1))


def _slide(
    function: Function, found: Ascent, steps: Array, maxiter: int, depth: int
) -> Ascent | None:
    plane = _edge_plane(function, found.x, steps)
    parts = None if plane is None else function.parts(plane[0])
    if plane is None or parts is None:
        return None
    point, tangents = plane
    size = tangents.shape[1]
    if size == 0:
        return Ascent(point, parts, steps, None, Stop.ON_EDGE)
    within = replace(
        function, parts=lambda v: function.parts(point + tangents @ v), slopes=None, hessian=None
    )
    top = maximise(within, np.zeros(size), parts, np.eye(size), maxiter, depth + 1)
    stop = Stop.ON_EDGE if top.stop in (Stop.CONVERGED, Stop.ON_EDGE) else Stop.BLOCKED
    return Ascent(point + tangents @ top.x, top.parts, steps, None, stop)


def _step_off(function: Function, along: Ascent, steps: Array) -> tuple[Array, Array] | None:
    """A higher point near a maximum on the edge, if there is one."""
    best, top = None, along.parts
    least = 3 * function.error(top)
    for step in np.hstack([steps, -steps]).T:
        for length in 0.1 * 4.0 ** np.arange(12):
            point = along.x + length * step
            parts = function.parts(point)
            if parts is None or (parts - along.parts).sum() <= least:
                break
            if (parts - top).sum() > 0:
                best, top = (point, parts), parts
    return best


def _edge_plane(function: Function, x: Array, steps: Array) -> tuple[Array, Array] | None:
    """A point just inside the nearest edge and a basis along it, or None if it is not flat."""

    def inside(z: Array) -> bool:
        return function.parts(x + steps @ z) is not None

    def exit_point(start: Array, outward: Array) -> Array | None:
        low, high = 0.0, 8.0
        if not inside(start) or inside(start + high * outward):
            return None
        for _ in range(42):
            middle = (low + high) / 2
            low, high = (middle, high) if inside(start + middle * outward) else (low, middle)
        return start + low * outward

    axes = np.eye(len(x))
    for radius in (1.0, 8.0, 64.0):
        sides = np.array([inside(radius * e) - inside(-radius * e) for e in axes], float)
        if sides.any():
            break
    else:
        return None
    inward = radius * sides / np.linalg.norm(sides)
    # Aim along one blocked axis: the diagonal could run into a corner.
    outward = -radius * (sides * axes)[np.flatnonzero(sides)[0]]
    across = null_space(outward[None])
    hit = exit_point(inward, outward)
    if hit is None:
        outward = -inward
        across = null_space(outward[None])
        hit = exit_point(inward, outward)
    if hit is None:
        return None
    tangents = np.empty_like(across)
    for j, side in enumerate(0.05 * radius * across.T):
        other = exit_point(inward + side, outward)
        if other is None:
            return None
        tangents[:, j] = (other - hit) / np.linalg.norm(other - hit)
        back = hit - (other - hit)
        if not inside(back - _MARGIN * outward) or inside(back + _MARGIN * outward):
            return None
    return x + steps @ (hit - _MARGIN * outward), steps @ tangents
