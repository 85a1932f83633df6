"""Confidence limits from walks along a profile, and their caveats."""

import numpy as np

from chandwich._errors import warn
from chandwich._inference.profiler import Profiler, Summit
from chandwich._inference.walk import Crossing, Ending, cross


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
        where = "infinite" if np.isinf(value) else f"the edge of its range, {value:.7g}"
        warn(
            f"The profile loglikelihood of {name} never reaches the cutoff, so its {side} limit "
            f"is {where}. At this level the data allow all values on that side."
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
