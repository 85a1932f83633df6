"""Look for a higher branch of a profile than the one that was followed.

The vertical adjustment multiplies the loglikelihood by a ratio that depends on direction. Where
the loglikelihood's ridge is curved, that makes two local maxima over the nuisance parameters:
one near the quadratic's straight ridge, and one on the curved ridge. Following the first alone
gives limits that are too narrow. A few calls show whether a second is likely.
"""

from enum import IntEnum
from math import log

import numpy as np

from chandwich._fit.surface import Surface
from chandwich._inference.profiler import ROUGH, Profiler, Summit
from chandwich._types import Array

_FLAT = 0.4  # a probe that falls less than this share of the quadratic's fall is worth a climb


class Effort(IntEnum):
    """How hard to look."""

    GLANCE = 0  # towards the unadjusted ridge only
    USUAL = 1  # and further, if the surface is far from quadratic
    FULL = 2  # from every start


def higher_branch(profiler: Profiler, summit: Summit, effort: Effort) -> Summit | None:
    """A higher point than `summit` at the same values of the target, if one is found."""
    surface, target = profiler.surface, profiler.target
    distance = surface.distance(summit.x)
    if not target.nuisance.size or distance < 0.1 or summit.drop <= 0:
        return None
    steepness = log(2 * summit.drop / distance**2)
    full = effort is Effort.FULL and target.nuisance.shape[1] <= 12
    moves = _towards_ridge(profiler, summit)
    if effort >= Effort.USUAL and (full or abs(steepness) > 0.2):
        moves += [*(2 * target.nuisance.T), *(-2 * target.nuisance.T)]
    falls = []
    for move in moves:
        x = target.place(summit.x + move, summit.values)
        fall = np.inf if x is None else -surface(x) - summit.drop
        falls.append(2 * fall / surface.length(move) ** 2)
    flattest = np.argsort(falls)[: 6 if full else 2]
    starts = [summit.x + moves[k] for k in flattest if falls[k] < (np.inf if full else _FLAT)]
    ratios = surface.state.principal[0]
    # Where the ratio varies greatly with direction, a second branch need leave no sign on the
    # first. The climb is dear for many parameters, but a function's profile is the more curved.
    uneven = ratios.max() > 6 * ratios.min() and (len(ratios) <= 3 or not target.linear)
    doubtful = full or uneven or steepness > 0.33
    if surface.type == "vertical" and effort >= Effort.USUAL and doubtful:
        ridge = Profiler(Surface(surface.state, "none"), target).solve(
            summit.x, summit.values, summit, ROUGH
        )
        starts += [] if ridge is None else [ridge.x]
    climbs = [profiler.solve(x, summit.values, profiler.top, ROUGH) for x in starts]
    best = min(filter(None, climbs), key=lambda climb: climb.drop, default=summit)
    if best.drop > summit.drop - 1e-5 * (1 + summit.drop) - 30 * profiler.noise:
        return None
    return profiler.solve(best.x, summit.values, best)


def _towards_ridge(profiler: Profiler, summit: Summit) -> list[Array]:
    """Moves along the unadjusted loglikelihood's Newton step, which costs no calls to find."""
    surface, nuisance = profiler.surface, profiler.target.nuisance
    if surface.type != "vertical":
        return []
    # The product is stationary, so the loglikelihood's slope balances that of the ratio.
    step = nuisance @ np.linalg.solve(
        surface.unadjusted_information(nuisance), surface.log_ratio_slope(summit.x) @ nuisance
    )
    length = surface.length(step)
    return [step * (k / length) for k in (1.0, 2.0, 3.5)] if length > 0 else []
