"""Maximise where the domain's edge gets in the way.

Newton's step knows nothing of an edge, so it can stall against one while gains remain along it.
The edge is then located by bisection, and the search goes on within it: cheaply if it is a plane,
and otherwise by bisecting again at each point.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from chandwich._numerics.newton import Ascent, Stop, ascend
from chandwich._numerics.noise import oblique
from chandwich._numerics.probe import Function, Parts, first_steps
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
        if (along.parts - found.parts).sum() < 0:  # it was at the top already, and nearer the edge
            along = replace(found, stop=along.stop)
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
    edge = _find_edge(lambda z: function.parts(found.x + steps @ z) is not None, len(found.x))
    if edge is None:
        return None
    chart, flat = edge

    def point(v: Array) -> Array | None:
        z = chart(v)
        return None if z is None else found.x + steps @ z

    def within(v: Array) -> Array | None:
        x = point(v)
        return None if x is None else function.parts(x)

    v, stop = np.zeros(len(found.x) - 1), Stop.ON_EDGE
    if (parts := within(v)) is None:
        return None
    if len(v):
        along = replace(function, parts=within, slopes=None, hessian=None)
        if flat:
            top = maximise(along, v, parts, np.eye(len(v)), maxiter, depth + 1)
        else:
            top = ascend(along, v, parts, np.eye(len(v)), min(maxiter, 12))
        v, parts = top.x, top.parts
        stop = stop if top.stop in (Stop.CONVERGED, Stop.ON_EDGE) else Stop.BLOCKED
    x = point(v)  # an edge that is itself solved for can move by rounding between calls
    return None if x is None else Ascent(x, parts, steps, None, stop)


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


def _find_edge(inside: Callable[[Array], bool], size: int) -> tuple[Parts, bool] | None:
    """A map from size - 1 numbers to points just inside the edge near 0, and whether it is flat."""
    axes = np.eye(size)
    for radius in (1.0, 8.0, 64.0):
        sides = np.array([inside(radius * e) - inside(-radius * e) for e in axes], float)
        if sides.any():
            break
    else:
        return None
    inward = radius * sides / np.linalg.norm(sides)
    edge = None
    for tilt in (0.3, -0.4, 0.0):  # an aim that runs straight into a corner finds no plane
        outward = tilt * radius * oblique(size) - inward
        edge = _chart(inside, inward, outward) or edge
        if edge is not None and edge[1]:
            break
    return edge


def _chart(
    inside: Callable[[Array], bool], inward: Array, outward: Array
) -> tuple[Parts, bool] | None:
    """The edge as it is met from the point `inward`, in the direction `outward`."""
    size, radius = len(inward), float(np.linalg.norm(inward))
    across, nudge = null_space(outward[None]), 0.002 * radius

    def exit_point(offset: Array) -> Array | None:
        start = inward + offset
        span = 8 + float(np.linalg.norm(offset)) / radius
        low = next(
            (-k for k in (0, span / 16, span / 4, span) if inside(start - k * outward)), None
        )
        if low is None or inside(start + span * outward):
            return None
        high = span
        while high - low > 2e-13 * span:
            middle = (low + high) / 2
            low, high = (middle, high) if inside(start + middle * outward) else (low, middle)
        return start + (low - _MARGIN) * outward

    hit = exit_point(np.zeros(size))
    others = [] if hit is None else [exit_point(nudge * side) for side in across.T]
    if hit is None or any(other is None for other in others):
        return None
    tangents = (np.reshape(np.array(others), (size - 1, size)) - hit).T / nudge
    # Flat or not shows over a few steps, on a side where no second edge intervenes.
    flat = all(
        any(inside(z) and not inside(z + 2 * _MARGIN * outward) for z in (hit + t, hit - t))
        for t in 0.3 * radius * tangents.T
    )
    if flat:
        return (lambda v: hit + tangents @ v), True
    return (lambda v: exit_point(across @ v)), False
