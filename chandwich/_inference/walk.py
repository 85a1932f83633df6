"""Walk along a profile to where it has dropped by a given amount.

Newton's method runs on the root of twice the drop, which is nearly linear. By the envelope
theorem, the profile's slope is that of the surface along the path, so it costs one call.
"""

from dataclasses import dataclass
from enum import Enum, auto
from math import inf, isfinite, sqrt

import numpy as np

from chandwich._errors import FitError
from chandwich._inference.branches import Effort, higher_branch
from chandwich._inference.profiler import EXACT, Profiler, Summit
from chandwich._types import Array


class Ending(Enum):
    """How a walk ended."""

    CUTOFF = auto()
    EDGE = auto()  # the target's range ended first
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

    Parameters
    ----------
    profiler, inside, direction, drop
        As above.
    outside : Summit, optional
        A point on that line already known to lie beyond.
    accuracy : float
        Within this many standard errors of the goal, one Newton step ends the walk, and leaves
        about the square of that.
    effort : Effort
        How hard to look there for a higher branch, along which to walk on.
    horizon : float
        This many standard errors from the MLE, the walk is given up as endless.
    """
    walk = _Walk(profiler, inside, outside, direction, drop, accuracy, effort, horizon)
    for _ in range(1000):
        if (found := walk.advance()) is not None:
            return found
        if walk.lost > 30:
            break
    raise FitError(
        "The profile loglikelihood could not be followed to its cutoff; it was lost near "
        f"{profiler.surface.state.parameters.describe(walk.here.x)}. Try another "
        "parameterisation, bounds, or the symmetric limits (profile=False)."
    )


@dataclass(eq=False)
class _Walk:
    """The state of `cross`. Positions along the line start at 0; lengths are standard errors."""

    profiler: Profiler
    inside: Summit
    outside: Summit | None
    direction: Array
    drop: float
    accuracy: float
    effort: Effort
    horizon: float

    def __post_init__(self) -> None:
        self.surface, self.target = self.profiler.surface, self.profiler.target
        path = self.target.regression @ self.direction
        length = self.surface.length(path)
        self.direction, self.path = self.direction / length, path / length
        self.lead = int(np.argmax(np.abs(self.direction) / self.target.se))
        self.origin, self.goal = self.inside.values, sqrt(2 * self.drop)
        self.here = self.previous = self.inside
        self.stride = self.miss = inf  # the longest step allowed; the last gap to the goal
        self.walked = min(10.0, self.surface.distance(self.inside.x))
        self.rises: list[float] = []
        self.branches = self.level_steps = self.lost = 0

    def position(self, values: Array) -> float:
        return float((values[self.lead] - self.origin[self.lead]) / self.direction[self.lead])

    @property
    def scale(self) -> float:
        return max(1.0, min(self.surface.distance(self.here.x), self.walked))

    def advance(self) -> Crossing | None:
        """Solve one more point, or end the walk."""
        here, scale = self.here, self.scale
        slope, speed = self._rates(scale)
        gap = self.goal - here.depth
        step = gap / slope if slope > 0 else np.copysign(inf, gap)
        tol = max(1e-7 if here.on_edge else self.accuracy, 10 * self.profiler.noise)
        near = abs(step) <= 3 * tol * scale
        if abs(gap) <= (tol if near else 1e-8):
            shift = step * speed if near and isfinite(speed) else 0.0
            if self.branches < 8 and (higher := higher_branch(self.profiler, here, self.effort)):
                return self._switch_to(higher)
            return Crossing(here.values + shift * self.direction, here)
        longest = self._longest(scale)
        if not longest:
            return self._endless()
        step = max(-longest, min(step, longest))
        if self.outside is None:
            return self._go_out(step, speed)
        return self._close_in(self.outside, step, abs(gap))

    def _rates(self, scale: float) -> tuple[float, float]:
        """How fast the depth and the position change along the path."""
        here, previous = self.here, self.previous
        if here is self.profiler.top:
            return 1.0, 1.0
        h = min(scale * max(1e-5, 3 * sqrt(self.profiler.noise)), self.stride)
        at, behind = self.position(here.values), here.x - h * self.path
        slope = (here.depth - sqrt(2 * max(-self.surface(behind), 0.0))) / h
        speed = (at - self.position(self.target.values(behind))) / h
        # On a thin, curved ridge a step along the path falls off it, and spoils that slope.
        if (moved := at - self.position(previous.values)) and previous is not self.profiler.top:
            secant = speed * (here.depth - previous.depth) / moved
            if secant > 0 and not 0.2 < slope / secant < 5:
                slope = secant
        return slope, speed

    def _longest(self, scale: float) -> float:
        """The longest step to take; 0 if the profile has levelled off for good."""
        if self.here is self.profiler.top:
            return min(self.stride, self.goal)
        share, at = 2.0, self.position(self.here.values)
        last = at - self.position(self.previous.values)
        if self.outside is None and scale > self.horizon:
            return 0.0
        if self.outside is None and at > 3 and last > 0.03 * at:
            # What is left of a levelling profile's fall is about its slope times the distance.
            # Go gently there: few functions keep their precision at extreme arguments.
            left = abs(self.here.drop - self.previous.drop) / last * at
            left /= min(1.0, self.drop - self.here.drop)
            self.level_steps = self.level_steps + 1 if left < 1e-3 else 0
            share = (0.5 if left < 0.2 else 2.0, 0.2, 0.0)[min(self.level_steps, 2)]
        return min(self.stride, share * scale)

    def _go_out(self, step: float, speed: float) -> Crossing | None:
        """Step on from the last point inside."""
        here, at = self.here, self.position(self.here.values)
        if not self.target.linear:
            rising = self._before_turning(step)
            if rising < min(step, 1e-6):
                # The target turns here along this path, but may still rise along another.
                to = at + 1e-6 * max(at, 1.0)
                found = self._solve(here.x, to, wary=False)
                return self._accept(found, to) if found else self._retreat(0.0)
            step = rising
        for shrinks in range(16):
            start = here.x + step * self.path
            to = self.position(self.target.values(start))
            if to == inf and self.surface(start) > -self.drop:
                return self._endless()
            to = to if at < to < inf else at + step * abs(speed)
            if not at < to < inf:
                break
            # A climb from a start far off the ridge can end on any branch, so shorten the step.
            wary = shrinks < 15 and step > 1e-4 * self.scale
            if found := self._solve(start, to, wary):
                if shrinks:
                    self.stride = step
                return self._accept(found, to)
            if not wary:
                break
            step /= 2
        return self._retreat(step)

    def _before_turning(self, step: float) -> float:
        """Shorten a step until the target rises all along it, past no turning point or pole."""
        for _ in range(40):
            points = self.here.x + np.outer(
                step * np.array([0, 0.25, 0.5, 0.75, 0.99999, 1]), self.path
            )
            positions = np.array([self.position(self.target.values(x)) for x in points])
            if (positions[1:] >= positions[:-1]).all() or step < 1e-10:
                break
            step /= 2
        return step

    def _close_in(self, outside: Summit, step: float, gap: float) -> Crossing | None:
        """Take Newton's step within the bracket, or else bisect it."""
        inside = self.inside
        low, high = self.position(inside.values), self.position(outside.values)
        if high - low <= 1e-11 * max(abs(high), 1e-3):
            # The far side may have been solved on a lower branch; try from this one.
            again = self.profiler.solve(inside.x, outside.values, inside)
            if again is None or again.drop > self.drop or self.branches >= 8:
                return Crossing(inside.values, inside, Ending.JUMP)
            return self._switch_to(again)
        start = self.here.x + step * self.path
        to = self.position(self.target.values(start))
        if not low < to < high or gap > self.miss / 2:
            start = (inside.x + outside.x) / 2
            to = self.position(self.target.values(start))
            to = to if low < to < high else (low + high) / 2
        self.miss = gap
        if found := self._solve(start, to, wary=True):
            return self._accept(found, to)
        return self._retreat(self.surface.length(start - inside.x))

    def _solve(self, start: Array, to: float, wary: bool) -> Summit | None:
        values = self.origin + to * self.direction
        # The first point is seldom the last, and need only be close enough to aim the next.
        rough = self.here is self.profiler.top and self.accuracy < 0.01
        tol = 1e-5 if rough else max(EXACT, self.accuracy**4)
        found = self.profiler.solve(start, values, self.here, tol, wary=wary)
        if found and abs(to) > 4 and self.surface.has_lost_precision(found.x):
            return None
        if found and rough and abs(found.depth - self.goal) < 5 * self.accuracy:
            return self.profiler.solve(found.x, values, found) or found
        return found

    def _accept(self, found: Summit, to: float) -> Crossing | None:
        chord = (found.x - self.here.x) * np.sign(to - self.position(self.here.values))
        length = self.surface.length(chord)
        # A leap of the nuisance parameters, as out along a plateau, is no guide to the way on.
        if min(0.02, 0.5 * self.stride) < length < 30 * self.scale:
            self.path, self.walked = chord / length, self.walked + length
        self.lost = 0 if found.converged else self.lost + 1
        self.previous, self.here, self.stride = self.here, found, 1.5 * self.stride
        if found.drop > self.drop:
            self.outside = found
            return None
        # Towards a pole of the target, the position runs away while the parameters hardly move.
        leap = to > 1.5 * self.position(self.inside.values)
        self.rises = [*self.rises, abs(found.drop - self.inside.drop)] if leap else []
        self.inside = found
        if self.outside is None and to > 10 and _levelled(self.rises, self.drop - found.drop):
            return self._endless()
        return None

    def _retreat(self, step: float) -> Crossing | None:
        """After a step that found no point, allow only a shorter one."""
        self.stride = min(self.stride, step) / 2
        self.here, self.outside = self.inside, None
        if self.stride < 1e-9 * self.scale:
            return Crossing(self.inside.values, self.inside, Ending.EDGE)
        return None

    def _switch_to(self, higher: Summit) -> Crossing | None:
        """Walk on from a point of a higher branch."""
        self.here = self.previous = self.inside = higher
        self.outside, self.stride, self.miss = None, inf, inf
        self.branches += 1
        self.walked = max(self.walked, min(10.0, self.surface.distance(higher.x)))
        path = self.target.regression @ self.direction
        self.path = path / self.surface.length(path)
        return None

    def _endless(self) -> Crossing:
        return Crossing(self.origin + inf * self.direction, self.here, Ending.NEVER)


def _levelled(rises: list[float], room: float) -> bool:
    """Whether the drop's increments over ever longer steps add up to far less than `room`."""
    if len(rises) < 2:
        return False
    before, last = rises[-2:]
    if max(before, last) < 1e-7:
        return True
    return last < 0.8 * before and last**2 / (before - last) < 1e-4 * min(room, 1.0)
