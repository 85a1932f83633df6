"""SciPy's optimisers, run in whitened coordinates."""

from math import inf

import numpy as np

from chandwich._numerics.probe import STEP, Function
from chandwich._types import Array


def scipy_ascent(
    function: Function,
    x: Array,
    parts: Array,
    steps: Array,
    method: str = "Nelder-Mead",
    maxiter: int | None = None,
) -> tuple[Array, Array]:
    """The highest point that `scipy.optimize.minimize` visits from `x`, and the parts there."""
    from scipy.optimize import minimize  # slow to import, and seldom needed

    basis, size = steps / STEP, len(x)
    best = (x, parts)

    def loss(z: Array) -> float:
        nonlocal best
        point = x + basis @ z
        found = function.parts(point) if np.isfinite(point).all() else None
        if found is None:
            return inf
        if (found - best[1]).sum() > 0:
            best = (point, found)
        return -float(found.sum())

    options: dict[str, object] = {} if maxiter is None else {"maxiter": maxiter}
    if method.lower() == "nelder-mead":
        simplex = np.vstack([np.zeros(size), np.eye(size)])
        options |= {"initial_simplex": simplex, "adaptive": size > 2, "xatol": 1e-6}
        options |= {"fatol": inf, "maxfev": min(400 * size, 6000)}
    minimize(loss, np.zeros(size), method=method, options=options)
    return best
