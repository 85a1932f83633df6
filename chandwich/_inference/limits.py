"""Walk along a profile to where it has dropped by a given amount.

Newton's method runs on the root of twice the drop, which is nearly linear. By the envelope
theorem, the profile's slope is that of the surface along the path, so it costs one call.
"""

from dataclasses import dataclass
from enum import Enum, auto
from math import inf, isfinite, sqrt

import numpy as np

from chandwich._errors import FitError, warn
from chandwich._inference.branches import Effort, higher_branch
from chandwich._inference.profiler import EXACT, Profiler, Summit
from chandwich._types import Array


class Ending(Enum):
    """How a walk ended."""

    CUTOFF = auto()
    EDGE = auto()  # the parameter space ended first
    NEVER = auto()  # the profile levelled off first
    JUMP = auto()  # the profile passed the cutoff without taking its value


@dataclass(frozen=True, eq=False)
class Crossing:
    """The end of a walk: the target's values there, and the last point solved."""

    values: Array
    summit: Summit
    ending: Ending = Ending.CUTOFF


def cross(
    profiler: Profiler,
    inside: Summit,
    direction: Array,
    drop: float,
    outside: Summit | None = None,
    accuracy: float = 2e-4,
    effort: Effort = Effort.USUAL,
    horizon: float = inf,
) -> Crossing:
    """Move the target from `inside` along `direction` until the profile has fallen by `drop`.

    `outside` is a point on that line already known to lie beyond. Within `accuracy` standard
    errors of the goal, one Newton step ends the walk, and leaves about the square of that.
    `effort` says how hard to look there for a higher branch, along which to walk on.
    Past `horizon` standard errors from the MLE, the walk is given up as endless.
    """
    surface, target = profiler.surface, profiler.target
    goal = sqrt(2 * drop)
    path = target.regression @ direction
    direction, path = direction / surface.length(path), path / surface.length(path)
    origin, lead = inside.values, int(np.argmax(np.abs(direction) / target.se))

    def position(values: Array) -> float:
        return float((values[lead] - origin[lead]) / direction[lead])

    here = inside
    stride, miss, jumps, level = inf, inf, 0, 0
    fall = inf  # of the profile, per standard error, over the last step
    rises: list[float] = []
    for _ in range(300):
        at, low = position(here.values), position(inside.values)
        scale = max(1.0, surface.distance(here.x))
        slope, speed = 1.0, 1.0
        if here is not profiler.top:
            h = min(scale * max(1e-5, 3 * sqrt(profiler.noise)), stride)
            behind = here.x - h * path
            slope = (here.depth - sqrt(2 * max(-surface(behind), 0.0))) / h
            speed = (at - position(target.values(behind))) / h
        gap = goal - here.depth
        step = gap / slope if slope > 0 else np.copysign(inf, gap)
        tol = max(1e-7 if here.on_edge else accuracy, 10 * profiler.noise)
        if abs(gap) <= tol and (abs(step) <= 3 * tol * scale or abs(gap) <= 1e-8):
            if jumps < 5 and (higher := higher_branch(profiler, here, effort)) is not None:
                here, inside, outside, jumps = higher, higher, None, jumps + 1
                path = (here.x - surface.mle) if len(origin) == 1 else target.regression @ direction
                path, stride, miss = path / surface.length(path), inf, inf
                continue
            shift = step * speed if abs(step) <= 3 * tol * scale and isfinite(speed) else 0.0
            return Crossing(here.values + shift * direction, here)

        longest = min(stride, 2 * scale if here is not profiler.top else goal)
        if outside is None and scale > 3:
            # What is left of a levelling profile's fall is about its slope times the distance.
            # Go gently there: few functions keep their precision at extreme arguments.
            left = min(here.depth * abs(slope), fall) * scale / min(1.0, drop - here.drop)
            level = level + 1 if left < 1e-3 else 0
            if level == 2 or scale > horizon:
                return Crossing(origin + inf * direction, here, Ending.NEVER)
            longest = min(longest, scale * (0.2 if level else 0.5 if left < 0.2 else 2))
        step = max(-longest, min(step, longest))
        start = here.x + step * path
        to = position(target.values(start))
        if outside is not None:
            high = position(outside.values)
            if high - low <= 1e-11 * max(abs(high), 1e-3):
                # The far side may have been solved on a lower branch; try from this one.
                again = profiler.solve(inside.x, outside.values, inside)
                if again is None or again.drop > drop or (jumps := jumps + 1) > 5:
                    return Crossing(inside.values, inside, Ending.JUMP)
                here, inside, outside = again, again, None
                continue
            if not low < to < high or abs(gap) > miss / 2:
                start = (inside.x + outside.x) / 2
                to = position(target.values(start))
                to = to if low < to < high else (low + high) / 2
            miss = abs(gap)
        elif to == inf and surface(start) > -drop:
            return Crossing(origin + inf * direction, here, Ending.NEVER)
        elif not low < to < inf:
            to = at + step * abs(speed)

        values = origin + to * direction
        # The first point is seldom the last, and need only be close enough to aim the next.
        exact = here is not profiler.top or accuracy > 0.01
        found = None
        if low < to < inf:
            leeway = max(EXACT, accuracy**4) if exact else 1e-5
            found = profiler.solve(start, values, here, leeway)
        if found is not None and not exact and abs(found.depth - goal) < 5 * accuracy:
            found = profiler.solve(found.x, values, found) or found
        if found is None:
            stride = min(stride, surface.length(start - inside.x)) / 2
            here, outside = inside, None
            if stride < 1e-9 * scale:
                return Crossing(inside.values, inside, Ending.EDGE)
            continue
        chord = (found.x - here.x) * np.sign(to - at)
        if (length := surface.length(chord)) > min(0.02, 0.5 * stride):
            path = chord / length
        fall = abs(found.drop - here.drop) / length if length > 0.1 * scale else inf
        stride *= 1.3
        if found.drop > drop:
            outside = found
        else:
            rises = [*rises, abs(found.drop - inside.drop)] if to > 1.5 * low else []
            inside = found
            if outside is None and to > 10 and _levelled(rises, drop - found.drop):
                return Crossing(origin + inf * direction, found, Ending.NEVER)
        here = found
    raise FitError(
        "The profile loglikelihood could not be followed to its cutoff; it was lost near "
        f"{surface.state.parameters.describe(here.x)}. Try another parameterisation, bounds, or "
        "the symmetric limits (profile=False)."
    )


def _levelled(rises: list[float], room: float) -> bool:
    """Whether the drop's increments over ever longer steps add up to far less than `room`."""
    if len(rises) < 2:
        return False
    before, last = rises[-2:]
    if max(before, last) < 1e-7:
        return True
    return last < 0.8 * before and last**2 / (before - last) < 1e-4 * min(room, 1.0)


def walk_out(profiler: Profiler, sign: int, drop: float) -> Crossing:
    """Walk from the MLE to a scalar target's lower (-1) or upper (+1) limit."""
    return cross(profiler, profiler.top, np.array([float(sign)]), drop)


def as_limit(found: Crossing, sign: int, se: float, name: str, bound: float | None = None) -> float:
    """The limit at the end of a walk, with a warning for any caveat.

    `se` is the target's standard error, and `bound` the user's bound on that side.
    """
    value, side = float(found.values[0]), "lower" if sign < 0 else "upper"
    if found.ending is Ending.NEVER and bound is not None:
        value = bound
    elif found.ending is Ending.EDGE:
        value = _roundest(value, 1e-7 * se, bound)
    if found.ending in (Ending.EDGE, Ending.NEVER):
        where = "infinite" if np.isinf(value) else f"the edge of the space, {value:.7g}"
        warn(
            f"The profile loglikelihood of {name} never reaches the cutoff, so its {side} limit "
            f"is {where}. The data do not bound it on that side at this confidence level."
        )
    elif found.ending is Ending.JUMP:
        warn(
            f"The profile loglikelihood of {name} jumps past the cutoff at its {side} limit, "
            f"{value:.7g}. Check loglik for a discontinuity or lost precision there."
        )
    else:
        caveat(found.summit, f"the {side} limit of {name}")
    return value


def caveat(summit: Summit, where: str) -> None:
    """Warn if a point of a profile is not a regular maximum over the other parameters."""
    if not summit.converged:
        warn(
            f"The maximisation over the other parameters did not converge at {where}, so the "
            "profile may be too low there: limits too narrow, or a test statistic too large. "
            "Try bounds that keep the model regular, or a simpler model."
        )
    elif summit.on_edge:
        warn(
            f"At {where}, another parameter is on the edge of the parameter space. The profile "
            "respects that edge, but its chi-squared calibration is then only approximate."
        )


def _roundest(value: float, tol: float, bound: float | None) -> float:
    """The bound or the shortest decimal within `tol` of an edge that was found by bisection."""
    candidates = [bound, 0.0, *(float(f"{value:.{digits}g}") for digits in range(1, 17))]
    return next((c for c in candidates if c is not None and abs(c - value) <= tol), value)
