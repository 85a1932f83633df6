"""A root of a smooth function of one variable, from a good start."""

from collections.abc import Callable
from math import isfinite


def secant_root(function: Callable[[float], float], slope: float) -> tuple[float, float] | None:
    """A root near 0 and the slope there, or None. The argument should be in standard errors.

    `slope` is a guess at the derivative. Each step must bring the value closer to zero, so the
    search stays on the branch where it starts. NaN marks the outside of the domain.
    """
    point, value = 0.0, function(0.0)
    if not isfinite(value):
        return None
    measured = False
    for _ in range(100):
        if value == 0:
            return point, slope
        step, scale = -value / slope, 1 + abs(point)
        if measured and abs(step) <= 1e-12 * scale:
            return point + step, slope
        if not measured and abs(step) < 1e-7 * scale:
            trial = 1e-7 * scale
            slope, measured = (function(point + trial) - value) / trial, True
            if not isfinite(slope) or slope == 0:
                return None
            continue
        step = max(-2 * scale, min(step, 2 * scale))
        while not abs(moved := function(point + step)) < abs(value):
            if abs(step) <= 1e-7 * scale:
                # Rounding has the last word, unless this is a turning point short of the root.
                return (point, slope) if abs(value / slope) <= 1e-7 * scale else None
            crossed = isfinite(moved) and moved * value < 0
            step *= max(0.1, value / (value - moved)) if crossed else 0.25
        if abs(step) > 1e-8 * scale:
            slope, measured = (moved - value) / step, True
        point, value = point + step, moved
    return None
