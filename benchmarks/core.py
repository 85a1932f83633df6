"""Calls, overhead, time and memory of the core: python benchmarks/core.py

The two-site GEV is fitted to sealevel, and to owtemps if that can be had. MINOS finds the same
vertically adjusted limits from the same adjusted loglikelihood.
"""

import time
import tracemalloc

import numpy as np
import pandas as pd
from iminuit import Minuit
from scipy import stats

import chandwich as cw


class Metered:
    def __init__(self, function):
        self.function, self.calls, self.seconds = function, 0, 0.0

    def __call__(self, theta):
        start = time.perf_counter()
        values = self.function(theta)
        self.seconds += time.perf_counter() - start
        self.calls += 1
        return values

    def measure(self, job, repeats=7):
        """The job's result, and its calls, seconds and overhead in its fastest run."""
        runs = []
        for _ in range(repeats):
            self.calls, self.seconds, start = 0, 0.0, time.perf_counter()
            result = job()
            elapsed = time.perf_counter() - start
            runs.append((self.calls, elapsed, elapsed / self.seconds - 1))
        return result, min(runs)


def two_sites(name):
    wide = getattr(cw.datasets, name)().to_numpy()
    year, column = np.nonzero(~np.isnan(wide))
    y, site = wide[year, column], 1.0 - 2 * column
    loglik = Metered(
        lambda t: cw.log_gev(y, t[0] + site * t[1], t[2] + site * t[3], t[4] + site * t[5])
    )
    scale = np.sqrt(6 * np.nanvar(wide, axis=0, ddof=1)) / np.pi
    by_site = np.array([np.nanmean(wide, axis=0) - 0.57722 * scale, scale, [0, 0]])
    init = (by_site @ [[0.5, 0.5], [0.5, -0.5]]).ravel()

    rows = {}
    fit, rows["fit and adjust"] = loglik.measure(
        lambda: cw.adjust_loglik(loglik, init=init, cluster=year)
    )
    ours, rows["six 95% intervals"] = loglik.measure(fit.confint)
    theirs, rows["the same by MINOS"] = loglik.measure(lambda: minos(fit, loglik))
    rows["region, 21 x 21"] = loglik.measure(lambda: cw.conf_region(fit, [2, 3]))[1]
    print(f"\n{name}")
    print(pd.DataFrame(rows, ["calls", "seconds", "own time / function's"]).T.round(3))
    ratios = np.divide(rows["the same by MINOS"], rows["six 95% intervals"])
    gap = np.abs((theirs - ours.to_numpy()) / np.diff(ours)).max()
    print(f"MINOS / ours: calls {ratios[0]:.1f}, time {ratios[1]:.1f}; gap {gap:.0e} of the width")


def minos(fit, loglik):
    mle, top = fit.mle.to_numpy(), fit.max_loglik
    naive, adjusted = fit.hessian.to_numpy(), fit.adj_hessian.to_numpy()

    def deviance(theta):
        d = theta - mle
        ratio = d @ adjusted @ d / (d @ naive @ d) if d.any() else 1.0
        return min(2 * ratio * (top - loglik(theta).sum()), 1e10)

    minuit = Minuit(deviance, mle)
    minuit.errors = fit.adj_se.to_numpy()
    minuit.migrad().minos(cl=stats.chi2.cdf(stats.norm.ppf(0.975) ** 2, 1))
    errors = [[error.lower, error.upper] for error in minuit.merrors.values()]
    return np.array(minuit.values)[:, None] + errors


def large(n, p=10, per_cluster=100, **settings):
    rng = np.random.default_rng(0)
    X = np.asfortranarray(np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))]))
    cluster = rng.integers(n // per_cluster, size=n) if per_cluster > 1 else None
    y = rng.poisson(np.exp(X @ np.full(p, 0.2)) * rng.gamma(5, 0.2, n)).astype(float)

    def poisson(theta):
        eta = X @ theta
        return y * eta - np.exp(eta)

    def job():
        return cw.adjust_loglik(loglik, p=p, cluster=cluster, **settings)

    loglik = Metered(poisson)
    figures = loglik.measure(job, repeats=1)[1]
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (*figures, peak / X.nbytes)


if __name__ == "__main__":
    two_sites("sealevel")
    try:
        two_sites("owtemps")
    except OSError as error:
        print(f"\nowtemps skipped: {error}")
    sizes = {f"{n:,} rows": large(n) for n in (250_000, 500_000, 1_000_000, 2_000_000)}
    sizes["1,000,000, small_sample"] = large(1_000_000, small_sample=True)
    sizes["the same, unclustered"] = large(1_000_000, per_cluster=1, small_sample=True)
    columns = ["calls", "seconds", "own time / function's", "peak memory / score matrix"]
    print("\nPoisson regression: ten parameters, 100 rows a cluster")
    print(pd.DataFrame(sizes, columns).T.round(2).to_string())
