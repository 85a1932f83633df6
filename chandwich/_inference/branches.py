"""Look for a higher branch of a profile than the one that was followed.

The vertical adjustment multiplies the loglikelihood by a ratio that depends on direction. Where
the loglikelihood's ridge is curved, that makes two local maxima over the nuisance parameters:
one near the quadratic's straight ridge, and one on the curved ridge. Following the first alone
gives limits that are too narrow. So does missing a plateau, along which the ratio changes while
the loglikelihood does not. A few calls show whether a second is likely.
"""

from dataclasses import replace
from enum import IntEnum
from math import log

import numpy as np

from chandwich._fit.surface import Surface
from chandwich._inference.profiler import ROUGH, Profiler, Summit
from chandwich._types import Array

_FLAT = 0.4  # a probe that falls less than this share of the quadratic's fall is worth a climb
_SCARCE = 5  # clusters per parameter, below which the ratio varies enough to hide a branch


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
    size = target.nuisance.shape[1]
    scarce = surface.state.model.n_clusters < _SCARCE * len(surface.mle)
    if effort is Effort.USUAL and surface.type == "vertical" and scarce:
        effort = Effort.FULL
    moves = _towards_ridge(profiler, summit)
    if effort is Effort.FULL or (effort is Effort.USUAL and (size < 4 or abs(steepness) > 0.2)):
        moves += [*(2 * target.nuisance.T), *(-2 * target.nuisance.T)]
    falls = [2 * _fall(profiler, summit, move) / surface.length(move) ** 2 for move in moves]
    wild = min(falls, default=1.0) < _FLAT / 2 or abs(steepness) > 0.7
    full = size <= 12 and (
        effort is Effort.FULL or (effort is Effort.USUAL and (wild or surface.has_plateau))
    )
    flattest = np.argsort(falls)[: 6 if full else 2]
    starts = [summit.x + moves[k] for k in flattest if falls[k] < (np.inf if full else _FLAT)]
    if full:
        predicted = target.regression @ (summit.values - profiler.top.values)
        starts += [surface.mle + share * predicted for share in (0, 0.5, 1)]
        starts += _along_plateaus(profiler, summit)
    ratios = surface.state.principal[0]
    # Where the ratio varies with direction at all, a second branch need leave no sign on the
    # first. The climb is dear for many parameters, but a function's profile is the more curved.
    uneven = ratios.max() > 1.5 * ratios.min() and (len(ratios) <= 5 or not target.linear)
    doubtful = full or uneven or steepness > 0.33
    if surface.type == "vertical" and effort >= Effort.USUAL and doubtful:
        unadjusted = Profiler(Surface(surface.state, "none"), target)
        ridge = unadjusted.solve(summit.x, summit.values, summit, ROUGH)
        starts += [] if ridge is None else [ridge.x]
    climbs = [_climb(profiler, x, summit) for x in starts]
    best = min(filter(None, climbs), key=lambda climb: climb.drop, default=summit)
    enough = summit.drop - 1e-5 * (1 + summit.drop) - 30 * profiler.noise
    if best.drop >= enough:
        return None
    exact = profiler.solve(best.x, summit.values, best)
    if exact is None or surface.has_lost_precision(exact.x):
        # There is a higher branch, but it cannot be followed: all that can be done is to say so.
        return replace(summit, converged=False) if summit.converged else None
    return exact if exact.drop < enough else None


def _climb(profiler: Profiler, start: Array, summit: Summit) -> Summit | None:
    found = profiler.solve(start, summit.values, profiler.top, ROUGH)
    if found and found.drop < summit.drop and profiler.surface.has_lost_precision(found.x):
        # Only the start can be believed.
        return replace(found, x=start, drop=summit.drop + _fall(profiler, summit, start - summit.x))
    return found


def _fall(profiler: Profiler, summit: Summit, move: Array) -> float:
    x = profiler.target.place(summit.x + move, summit.values)
    return np.inf if x is None else -profiler.surface(x) - summit.drop


def _along_plateaus(profiler: Profiler, summit: Summit) -> list[Array]:
    """Points far along any parameter in which the surface levels off, as a log variance does."""
    starts = []
    for step in profiler.surface.axis_steps:
        last = 0.0
        for length in 2.0 ** np.arange(1, 11):
            fall = _fall(profiler, summit, length * step)
            if (
                length > 2
                and fall <= 4
                and profiler.surface.has_lost_precision(summit.x + length * step)
            ):
                fall = np.inf
            if fall > 4 or abs(fall - last) < 1e-3:
                break
            last = fall
        if length > 2:
            starts.append(summit.x + step * length / (2 if fall > 4 else 1))
    return starts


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
