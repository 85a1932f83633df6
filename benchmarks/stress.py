"""Right, named or silently wrong? python benchmarks/stress.py [problems [first seed]]

Each problem is solved again without chandwich: in standard units, from the true parameters, by
SciPy and then Newton's method on complex-step scores. The estimates, both standard errors and
one parameter's profile limits are compared, to the tolerances of the reference values.
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats
from stress_problems import problem

import chandwich as cw

CUTOFF = stats.chi2.ppf(0.95, 1) / 2


def total(tidy, phi):
    value = tidy(phi).sum()
    return value if np.isfinite(value) else -np.inf


def scores(tidy, phi):
    return np.column_stack([tidy(phi + 1e-30j * e).imag * 1e30 for e in np.eye(len(phi))])


def hessian(tidy, phi, h=2e-6):
    def column(e):
        g = [scores(tidy, phi + k * h * e).sum(0) for k in (1, -1, 2, -2)]
        return (8 * (g[0] - g[1]) - (g[2] - g[3])) / (12 * h)

    sizes = np.maximum(np.abs(phi), 1)
    matrix = np.array([column(e) for e in np.diag(sizes)]) / sizes[:, None]
    return (matrix + matrix.T) / 2


def simplex(function, start, step, tol=1e-6):
    options = {"xatol": tol, "fatol": tol, "maxfev": 4000}
    options["initial_simplex"] = np.vstack([start, start + step * np.eye(len(start))])
    return optimize.minimize(lambda v: -function(v), start, method="Nelder-Mead", options=options)


def solve(made, start):
    """The MLE and both covariances, or None if there is no regular maximum near `start`."""
    phi = simplex(lambda v: total(made.tidy, v), start, 0.02).x
    for _ in range(30):
        information, rows = -hessian(made.tidy, phi), scores(made.tidy, phi)
        if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] < 1e-7:
            return None
        step = np.linalg.solve(information, rows.sum(0))
        phi = phi + step
        if not np.isfinite(total(made.tidy, phi)):
            return None
        if np.abs(step).max() < 1e-9 * max(1, np.abs(phi).max()):
            break
    else:
        return None
    if made.cluster is not None:
        rows = pd.DataFrame(rows).groupby(made.cluster).sum().to_numpy()
    if linalg.eigvalsh(rows.T @ rows, information)[0] < 1e-8:
        return None
    naive = np.linalg.inv(information)
    return phi, naive, naive @ rows.T @ rows @ naive


def profile_drop(made, solution, row, distance):
    """The vertical profile's drop where row @ phi is `distance` from its estimate."""
    phi, naive, adjusted = solution
    root, top = np.linalg.cholesky(adjusted), total(made.tidy, phi)
    information, normal = np.linalg.inv(naive), row @ root
    free = linalg.null_space(normal[None])
    moves = np.random.default_rng(0).normal(size=(600, free.shape[1]))
    moves *= np.geomspace(1e-2, 30, 600)[:, None]

    def height(v, share=1, adjust=True):
        u = share * distance * normal / (normal @ normal) + free @ v
        d = root @ u
        ratio = (u @ u) / (d @ information @ d) if adjust else 1
        return ratio * (total(made.tidy, phi + d) - top)

    def follow(adjust):
        v = np.zeros(free.shape[1])
        for share in (0.25, 0.5, 0.7, 0.85, 0.95, 1):
            function = partial(height, share=share, adjust=adjust)
            v = next((v + move for move in [0, *moves] if function(v + move) > -np.inf), v)
            v = simplex(function, v, 0.2, 1e-2).x
        return v

    # The profile can have several branches: start on each ridge, and at the best random point.
    starts = [follow(True), follow(False)]
    starts.append(max(starts[0] + moves[300::3], key=height))
    return min(simplex(height, v, 0.05, 1e-5).fun for v in starts)


def judge(seed):
    family, made, init = problem(seed)
    fit = limits = None
    which = seed // 6 % len(init)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = cw.adjust_loglik(made.loglik, init=init, cluster=made.cluster)
            fit_warned = bool(caught)
            limits = fit.confint(which).to_numpy()[0]
        except cw.FitError as error:
            warnings.warn(str(error), cw.ChandwichWarning, stacklevel=1)
    assert all(w.category is cw.ChandwichWarning for w in caught), "a warning leaked"
    message = str(caught[0].message)[:150] if caught else ""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        solution = solve(made, made.truth)
        if fit is None or fit_warned:
            return seed, family, solution is not None, "named", None, message
        # The fit may be at another maximum: it stands if the solver confirms it and none is higher.
        other = solve(made, np.linalg.solve(made.matrix, fit.mle.to_numpy() - made.shift))
        found = [s for s in (solution, other) if s is not None]
        if not found:
            return seed, family, False, "silently wrong", None, "no regular maximum"
        phi, naive, adjusted = solution = max(found, key=lambda s: total(made.tidy, s[0]))
        mle = made.matrix @ phi + made.shift
        se, adj_se = (np.sqrt(np.diag(made.matrix @ c @ made.matrix.T)) for c in (naive, adjusted))
        error = np.abs([(fit.mle - mle) / se, fit.se / se - 1, fit.adj_se / adj_se - 1]).max()
        if not error < 1e-5:
            return seed, family, True, "silently wrong", None, f"error {error:.1e}"
        if caught:
            return seed, family, True, "right", "named", message
        drops = [profile_drop(made, solution, made.matrix[which], v - mle[which]) for v in limits]
    # 1e-4 of the width moves the drop by 8e-4. A greater drop is the solver's own failure.
    if min(drops) < CUTOFF - 8e-4:
        return seed, family, True, "right", "silently wrong", f"drops {drops}"
    verdict = "right" if max(drops) < CUTOFF + 8e-4 else "unconfirmed"
    return seed, family, True, "right", verdict, "" if verdict == "right" else f"drops {drops}"


def main(count=2000, first=0):
    with ProcessPoolExecutor() as pool:
        rows = list(pool.map(judge, range(first, first + count), chunksize=10))
    table = pd.DataFrame(rows, columns=["seed", "family", "regular", "fit", "limits", "message"])
    for row in table[table.message != ""].to_numpy():
        print(*row, sep=" | ")
    print("\nFits", pd.crosstab([table.regular, table.family], table.fit, margins=True), sep="\n")
    print("\nProfile limits of the right fits:", dict(Counter(table.limits.dropna())))
    wrong = (table[["fit", "limits"]] == "silently wrong").any(axis=1).sum()
    share = (table.fit[table.regular] == "right").mean()
    print(f"Silently wrong: {wrong}. Right, of those with a regular maximum: {share:.2%}.")
    return wrong == 0 and share >= 0.99


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
